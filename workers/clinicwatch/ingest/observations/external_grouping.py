"""Joining more results than fit in memory."""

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


class Spool:
    """Sorts by id to bring a result's versions together, and then by time to make visits."""

    def __init__(self, interpreter: CodeMapper, by_id: ExternalSorter) -> None:
        self._interpreter, self._by_id = interpreter, by_id

    def add(self, results: Sequence[ParsedObservation]) -> None:
        self._by_id.add(_frame(results, [hash(result.result_id) for result in results]))

    def visits(self) -> Iterator[list[tuple[int, Visit]]]:
        joiner = VisitGrouper(self._interpreter)
        standing = (joiner.standing(_results(batch)) for batch in self._by_id.batches())
        for batch in sorted_by("key", (_frame(r, [each.time for each in r]) for r in standing)):
            yield joiner.visits(_results(batch))
        joiner.finish()


@contextmanager
def spool(interpreter: CodeMapper) -> Iterator[Spool]:
    with external_sorter("key") as by_id:
        yield Spool(interpreter, by_id)


def _frame(results: Sequence[ParsedObservation], keys: Sequence[int]) -> pl.DataFrame:
    packed = list(map(msgspec.msgpack.encode, results))
    return pl.DataFrame({"key": keys, "result": packed}, {"key": pl.Int64, "result": pl.Binary})


def _results(batch: pl.DataFrame) -> Iterable[ParsedObservation]:
    return map(_decode, batch["result"].to_list())
