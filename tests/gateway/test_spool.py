"""The spool on a real disk, without Kafka."""

import asyncio
import random
import resource
import shutil
import sqlite3
import stat
from contextlib import asynccontextmanager, closing, contextmanager, suppress

import pytest
from prometheus_client import REGISTRY

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway import spool_file
from clinicwatch.gateway.producer import AckStatus, Producer
from clinicwatch.gateway.spool import Spool
from clinicwatch.gateway.spool_file import FILE_NAME, SpoolFile
from clinicwatch.gateway.translation import OutgoingRecord, Translation
from clinicwatch.kafka.client import Kafka
from clinicwatch.local.kafka import free_port

LARGE = 1 << 30


def record(number, size=0):
    return OutgoingRecord(b"<patient %d>" % number, (b"<value %d>" % number) * (1 + size // 10), [])


def waiting_records(file):
    return [entry.record for entry in file.oldest(LARGE)]


@pytest.fixture
def file(tmp_path):
    with closing(SpoolFile(tmp_path / "spool", LARGE)) as file:
        yield file


@contextmanager
def failing_writes():
    """Make the operating system fail every write to a file, as it would on a broken disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@asynccontextmanager
async def producer_without_kafka(file):
    spool = Spool(file, Kafka.at(f"127.0.0.1:{free_port()}"))
    running = asyncio.create_task(spool.run())
    try:
        yield Producer(spool)
    finally:
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running
        await spool.close()


def test_records_come_back_whole_and_in_order_after_a_restart(file):
    records = [record(1), OutgoingRecord(None, b"", [("name", b"\xff"), ("é", None)]), record(2)]
    file.append(records[:2])
    file.append(records[2:])
    figures = file.waiting, file.stored_bytes, file.oldest_accepted_at
    file.close()
    with closing(SpoolFile(file.directory, LARGE)) as reopened:
        assert waiting_records(reopened) == records
        assert (reopened.waiting, reopened.stored_bytes, reopened.oldest_accepted_at) == figures


def test_format_1_stays_readable(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.executescript(
            "CREATE TABLE records (id INTEGER PRIMARY KEY AUTOINCREMENT, accepted_at, record);"
            "INSERT INTO records VALUES (7, 1.5, x'93c40170c401769192a168c40131');"
            "PRAGMA user_version = 1"
        )
    with closing(SpoolFile(tmp_path, LARGE)) as file:
        assert waiting_records(file) == [OutgoingRecord(b"p", b"v", [("h", b"1")])]


def test_newer_format_is_refused_and_left_as_it_is(file):
    file.close()
    path = file.directory / FILE_NAME
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(InputError, match="has format 2"):
        SpoolFile(file.directory, LARGE)
    assert path.read_bytes() == before


def test_unusable_directory_or_file_is_named(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"something else" * 100)
    with pytest.raises(InputError, match="cannot be opened: file is not a database"):
        SpoolFile(tmp_path, LARGE)
    with pytest.raises(InputError, match=r"cannot be opened: .*File exists"):
        SpoolFile(tmp_path / FILE_NAME, LARGE)


def test_two_gateways_cannot_share_a_directory(file):
    with pytest.raises(InputError, match="give each gateway its own"):
        SpoolFile(file.directory, LARGE)
    file.close()
    # The lock must also be held by one that found the file there, and has written nothing.
    with closing(SpoolFile(file.directory, LARGE)), pytest.raises(InputError, match="its own"):
        SpoolFile(file.directory, LARGE)


def test_only_the_owner_can_read_the_spool(file):
    file.append([record(1)])
    paths = [file.directory, *file.directory.iterdir()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o700, 0o600, 0o600]


def test_forwarded_records_leave_no_trace(file):
    sizes = random.Random(0)
    for first in range(0, 600, 100):
        file.append([record(first + n, sizes.choice([0, 300, 20_000])) for n in range(100)])
        file.mark_forwarded(file.oldest(300_000), set())
    file.mark_forwarded(file.oldest(LARGE), set())
    file.erase()
    content = b"".join(path.read_bytes() for path in file.directory.iterdir())
    assert b"<patient" not in content
    assert b"<value" not in content
    assert len(content) < 50_000
    assert (file.waiting, file.stored_bytes, file.oldest_accepted_at) == (0, 0, None)


def test_kept_record_blocks_nothing_and_is_offered_again_after_a_restart(file):
    file.append([record(1), record(2)])
    entries = file.oldest(LARGE)
    file.mark_forwarded(entries, {entries[0].id})
    file.append([record(3)])
    assert (waiting_records(file), file.kept) == ([record(3)], 1)
    file.close()
    with closing(SpoolFile(file.directory, LARGE)) as reopened:
        assert waiting_records(reopened) == [record(1), record(3)]


def test_room_on_the_disk_is_left_for_deleting(file, monkeypatch):
    file.append([record(1)])
    monkeypatch.setattr(spool_file, "RESERVED_DISK_BYTES", shutil.disk_usage(file.directory).total)
    with pytest.raises(UnavailableError, match=r"disk .* is full"):
        file.append([record(2)])
    file.mark_forwarded(file.oldest(LARGE), set())
    assert file.stored_bytes == 0


def test_forwarding_goes_on_while_the_disk_fails_and_the_spool_recovers(file):
    file.append([record(1), record(2)])
    with failing_writes():
        with pytest.raises(UnavailableError, match="cannot be used"):
            file.append([record(3)])
        with pytest.raises(UnavailableError):
            file.mark_forwarded(file.oldest(1), set())
        assert waiting_records(file) == [record(2)]
        with pytest.raises(UnavailableError):
            file.erase()
        assert file.fault
    file.erase()
    assert not file.fault
    file.append([record(4)])
    file.close()
    with closing(SpoolFile(file.directory, LARGE)) as reopened:
        assert waiting_records(reopened) == [record(2), record(4)]


def test_senders_are_accepted_without_kafka_until_the_spool_is_full(tmp_path):
    def metric(name):
        return REGISTRY.get_sample_value(f"clinicwatch_gateway_{name}")

    async def scenario():
        async with producer_without_kafka(SpoolFile(tmp_path, limit_bytes=5000)) as producer:

            async def send(*records):
                ack = await producer.submit("mllp", b"", lambda _: Translation(list(records)))
                return ack.status

            statuses = await asyncio.gather(*(send(record(number)) for number in range(20)))
            assert statuses == [AckStatus.STORED] * 20
            assert (metric("ready"), metric("kafka_up"), metric("spool_records")) == (1, 0, 20)
            # A message over the whole limit is taken, since trying again could never help it.
            assert await send(record(20, size=9000)) == AckStatus.STORED
            assert await send(record(21)) == AckStatus.TRY_AGAIN
            assert not producer.is_ready()
            assert metric("spool_bytes") > metric("spool_limit_bytes") == 5000

    asyncio.run(scenario())
    with closing(SpoolFile(tmp_path, LARGE)) as reopened:
        assert waiting_records(reopened) == [*map(record, range(20)), record(20, size=9000)]
