"""Joining more results than fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
import polars as pl

from clinicwatch.events.visit import Visit
from clinicwatch.feeds.interpreter import Interpreter
from clinicwatch.feeds.joining import Joiner
from clinicwatch.feeds.results import ParsedResult
from clinicwatch.feeds.sorter import Sorter, sorted_by, sorter

_decode = msgspec.msgpack.Decoder(ParsedResult).decode


class Spool:
    """Sorts by id to bring a result's versions together, and then by time to make visits."""

    def __init__(self, interpreter: Interpreter, by_id: Sorter) -> None:
        self._interpreter, self._by_id = interpreter, by_id

    def add(self, results: Sequence[ParsedResult]) -> None:
        self._by_id.add(_frame(results, [hash(result.result_id) for result in results]))

    def visits(self) -> Iterator[list[tuple[int, Visit]]]:
        joiner = Joiner(self._interpreter)
        standing = (joiner.standing(_results(batch)) for batch in self._by_id.batches())
        for batch in sorted_by("key", (_frame(r, [each.time for each in r]) for r in standing)):
            yield joiner.visits(_results(batch))
        joiner.finish()


@contextmanager
def spool(interpreter: Interpreter) -> Iterator[Spool]:
    with sorter("key") as by_id:
        yield Spool(interpreter, by_id)


def _frame(results: Sequence[ParsedResult], keys: Sequence[int]) -> pl.DataFrame:
    packed = list(map(msgspec.msgpack.encode, results))
    return pl.DataFrame({"key": keys, "result": packed}, {"key": pl.Int64, "result": pl.Binary})


def _results(batch: pl.DataFrame) -> Iterable[ParsedResult]:
    return map(_decode, batch["result"].to_list())
