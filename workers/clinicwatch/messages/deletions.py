"""Decoding the records that delete a FHIR resource."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from clinicwatch.domain.deletion import DELETION_HEADER, ResourceDeletion
from clinicwatch.messages.codec import DeadLetter, KafkaRecord


def separate_deletions(
    records: Sequence[KafkaRecord],
) -> tuple[list[ResourceDeletion], list[KafkaRecord]]:
    """Return the deletions, and the other records. A malformed deletion stays with the others."""
    deletions, others = [], []
    for record in records:
        if record.headers and (deletion := _read_deletion(record)):
            deletions.append(deletion)
        else:
            others.append(record)
    return deletions, others


def refusal(deletion: ResourceDeletion, detail: str) -> DeadLetter:
    """Return the dead letter of a deletion that cannot be applied."""
    return DeadLetter(
        "conflict",
        detail,
        deletion.kafka_partition,
        deletion.kafka_offset,
        deletion.result_id.encode(),
        msgspec.json.encode(deletion),
        [(DELETION_HEADER, b"1")],
    )


def _read_deletion(record: KafkaRecord) -> ResourceDeletion | None:
    if DELETION_HEADER not in dict(record.headers):
        return None
    try:
        deletion = msgspec.json.decode(record.value or b"", type=ResourceDeletion)
    except (ValueError, RecursionError):
        return None
    return replace(deletion, kafka_partition=record.partition, kafka_offset=record.offset)
