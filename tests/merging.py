"""Workers on two partitions, and simulated patients whose visits are split among duplicate ids."""

import json
from datetime import UTC, datetime, timedelta
from itertools import count
from types import SimpleNamespace
from zlib import crc32

import polars as pl

from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import OffsetRange
from clinicwatch.domain.roster import Merge
from clinicwatch.messages import codec
from clinicwatch.pipeline import MemoryStore

_SECONDS = count()


def merged(old, new):
    """Return a merge, or with None its undoing, that is dated after all those made before."""
    return Merge(old, datetime(2021, 6, 1, tzinfo=UTC) + timedelta(seconds=next(_SECONDS)), new)


class Workers:
    """Two partitions, each with its own store of states. The ids "old" and "new" are apart."""

    def __init__(self, log):
        self.log, self.offsets, self.stores = log, [0, 0], [MemoryStore(), MemoryStore()]
        with log.pipeline.database.transaction() as connection:
            offsets.register(connection, log.topic_id, {1: 0})

    def send(self, *messages):
        """Audit merges, visits as JSON and the gateway's records, in a batch a partition."""
        batches = {}
        for key, value, headers in map(_as_record, messages):
            partition = {b"old": 0, b"new": 1}.get(key, crc32(key) % 2)
            batch = batches.setdefault(partition, [])
            position = {"partition": partition, "offset": self.offsets[partition] + len(batch)}
            batch.append(SimpleNamespace(key=key, value=value, headers=headers, **position))
        for partition, batch in batches.items():
            start = self.offsets[partition]
            span = OffsetRange(self.log.topic_id, partition, start, start + len(batch))
            self.last_result = self.log.pipeline.consume([span], batch, self.stores[partition])
            self.offsets[partition] = span.stop

    def send_each(self, *messages):
        for message in messages:
            self.send(message)


def _as_record(message):
    if isinstance(message, Merge):
        return codec.encode_roster(message)
    if isinstance(message, bytes):
        return json.loads(message)["patient_id"].encode(), message, ()
    return message.key, message.value, message.headers


def split_among_ids(versions, rng):
    """Return the versions under up to three ids a patient, and the merges that rejoin them.

    All the versions of a visit have one id. Some ids are merged in a chain.
    """
    ids, merges = {}, []
    for patient in sorted(set(versions["patient_id"])):
        ids[patient] = [patient, *(f"{patient}-{number}" for number in range(rng.randint(0, 2)))]
        merges += [
            merged(duplicate, rng.choice(ids[patient][:index]))
            for index, duplicate in enumerate(ids[patient][1:], 1)
        ]
    keys = versions.select("patient_id", "visit_id").rows()
    chosen = {key: rng.choice(ids[key[0]]) for key in dict.fromkeys(keys)}
    return versions.with_columns(patient_id=pl.Series([chosen[key] for key in keys])), merges


def scattered(messages, others, rng):
    """Return messages in their order, with the others put anywhere among them."""
    messages = list(messages)
    for other in others:
        messages.insert(rng.randint(0, len(messages)), other)
    return messages
