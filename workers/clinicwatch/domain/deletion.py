"""The deletion of a FHIR resource, which names the resource but not its patient."""

from typing import Annotated

from msgspec import Meta, Struct

from clinicwatch.domain.visit import MAX_OBSERVATION_ID_LENGTH, EpochMicros, Revision, Sender

# A record on the visits topic that has this header holds a `ResourceDeletion` instead of a visit.
DELETION_HEADER = "clinicwatch.deletion"


class ResourceDeletion(Struct, frozen=True):
    """A request to withdraw an observation or a diagnosis, as in a row of `audit.deletions`."""

    result_id: Annotated[str, Meta(max_length=MAX_OBSERVATION_ID_LENGTH, pattern=r"^[^\x00]+$")]
    revision: Revision  # Higher revisions than this are not deleted.
    sender: Sender
    accepted_at: EpochMicros  # Nor are versions that a gateway accepted after this.
    kafka_partition: int = 0  # The worker fills in these two.
    kafka_offset: int = 0
