"""Each of our changes to Faust's consumer.

The worker makes up for a lost fetch, so tests of its results would not notice if one were undone.
"""

import asyncio
import math
from collections import OrderedDict
from dataclasses import replace
from unittest.mock import AsyncMock, MagicMock

import pytest
from faust.types import TP

from clinicwatch.kafka.client import Kafka
from clinicwatch.worker.faust.app import add_table, build_app
from tests.rig import SHORT_TIMEOUTS

KAFKA = Kafka(("127.0.0.1:1",))  # never contacted
VISITS = TP(KAFKA.topics.visits, 0)
CHANGELOG = TP(KAFKA.topics.changelog, 0)


@pytest.fixture
def on_app(tmp_path):
    """Run a check on an app that is build_and_check but not started."""

    async def build_and_check(check):
        app = build_app(KAFKA, tmp_path, session_timeout=10, heartbeat_interval=1)
        add_table(app, KAFKA, partitions=1)
        app.consumer._thread.assignment = lambda: {VISITS, CHANGELOG}
        await check(app)

    return lambda check: asyncio.run(build_and_check(check))


def test_visits_stay_paused_until_the_rebalance_has_ended(on_app):
    async def check(app):
        app.on_rebalance_start()
        app.consumer.pause_partitions({VISITS, CHANGELOG})
        app.consumer.resume_partitions({VISITS, CHANGELOG})
        assert app.consumer._get_active_partitions() == {CHANGELOG}
        app.on_rebalance_end()
        assert VISITS in app.consumer._get_active_partitions()

    on_app(check)


def test_pausing_does_not_empty_the_set_that_a_fetch_is_using(on_app):
    async def check(app):
        fetch = app.consumer._thread.getmany = AsyncMock(return_value={})
        app.consumer.resume_partitions({CHANGELOG})
        await app.consumer._wait_next_records(timeout=1)
        app.consumer.pause_partitions({CHANGELOG})
        assert fetch.call_args.args[0] == {CHANGELOG}

    on_app(check)


def test_full_queue_starves_no_partition(on_app):
    async def check(app):
        app.consumer.resume_partitions({VISITS})
        app.consumer.on_buffer_full(VISITS)
        assert VISITS in app.consumer._get_active_partitions()

    on_app(check)


def test_partition_that_was_just_read_waits_its_turn(on_app):
    async def check(app):
        other = TP(VISITS.topic, 1)
        kafka = MagicMock(_closed=False, _fetcher=MagicMock(_closed=False))
        kafka._fetcher._records = OrderedDict.fromkeys([VISITS, other])
        kafka._fetcher.fetched_records = AsyncMock(return_value={VISITS: ["record"]})
        await app.consumer._thread._fetch_records(kafka, {VISITS, other})
        assert list(kafka._fetcher._records) == [other, VISITS]

    on_app(check)


def test_offsets_within_a_fetch_are_not_remembered_as_gaps(on_app):
    async def check(app):
        await app.consumer._add_gap(VISITS, 1, 4000)
        assert not app.consumer._gap[VISITS]

    on_app(check)


def test_truncated_log_neither_loses_records_nor_crashes_faust(on_app):
    async def check(app):
        app.consumer.seek_to_committed = AsyncMock(return_value={VISITS: 900})
        await app.consumer.perform_seek()
        assert app.consumer._read_offset[VISITS] is None
        app.audited_offsets[VISITS.partition] = 40
        assert app.consumer._filter_committable_offsets([]) == {VISITS: 40}
        app.consumer._thread.verify_event_path = MagicMock(side_effect=AssertionError)
        await app.consumer.verify_all_partitions_active()

    on_app(check)


def test_event_is_a_fetch_and_the_group_offset_follows_it_across_a_restart(rig, feed):
    def group_offset():
        group = rig.admin(lambda admin: admin.list_consumer_group_offsets(rig.topics.group))
        return sum(committed.offset for committed in group.values())

    # The watchdog must leave every record to Faust, however long it has waited.
    timeouts = replace(SHORT_TIMEOUTS, stalled_partition=math.inf)
    for part in feed.visits.iter_slices(len(feed.visits) // 2 + 1):
        rig.publish(part)
        worker = rig.start(timeouts=timeouts)
        rig.drain()
        rig.wait(lambda: group_offset() == rig.count())
        assert 0 < worker.metric("clinicwatch_batch_duration_seconds_count") < len(part) / 100
        assert worker.metric("clinicwatch_records_reread_total") == 0
        assert worker.metric("clinicwatch_states_caught_up_total") == 0  # RocksDB kept them
        assert worker.stop() == 0
    assert rig.read(rig.topics.changelog)
