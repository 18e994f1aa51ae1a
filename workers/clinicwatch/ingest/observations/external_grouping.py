"""Group more observations into visits than fit in memory, by sorting them on disk."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
import polars as pl

from clinicwatch.domain.visit import Visit
from clinicwatch.ingest.common.external_sort import ExternalSorter, external_sorter, sorted_by
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import ParsedObservation

_decode = msgspec.msgpack.Decoder(ParsedObservation).decode


class ExternalGrouper:
    """Sorts by id to bring an observation's versions together, and then by time to make visits."""

    def __init__(self, mapper: CodeMapper, by_id: ExternalSorter) -> None:
        self._mapper = mapper
        self._by_id = by_id

    def add(self, observations: Sequence[ParsedObservation]) -> None:
        id_hashes = [hash(observation.result_id) for observation in observations]
        self._by_id.add(_pack(observations, id_hashes))

    def visits(self) -> Iterator[list[tuple[int, Visit]]]:
        """Yield batches of visits, each visit with its position in the input.

        Call this once, after the whole input has been added.
        """
        grouper = VisitGrouper(self._mapper)
        for batch in sorted_by("key", self._current_keyed_by_time(grouper)):
            yield grouper.visits(_unpack(batch))
        grouper.finish()

    def _current_keyed_by_time(self, grouper: VisitGrouper) -> Iterator[pl.DataFrame]:
        for batch in self._by_id.batches():
            current = grouper.current_versions(_unpack(batch))
            yield _pack(current, [observation.time for observation in current])


@contextmanager
def external_grouper(mapper: CodeMapper) -> Iterator[ExternalGrouper]:
    """Yield an `ExternalGrouper`, whose temporary file lasts as long as the context."""
    with external_sorter("key") as by_id:
        yield ExternalGrouper(mapper, by_id)


def _pack(observations: Sequence[ParsedObservation], keys: Sequence[int]) -> pl.DataFrame:
    """Return a frame to sort, with each observation as MessagePack beside its key."""
    packed = [msgspec.msgpack.encode(observation) for observation in observations]
    return pl.DataFrame({"key": keys, "packed": packed}, {"key": pl.Int64, "packed": pl.Binary})


def _unpack(batch: pl.DataFrame) -> Iterable[ParsedObservation]:
    return map(_decode, batch["packed"].to_list())
