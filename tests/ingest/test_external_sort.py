"""Sorting more rows than fit in memory."""

import random

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinicwatch.ingest.common import external_sort
from tests.ingest.small_buffers import use_small_buffers


@given(st.lists(st.lists(st.integers(-20, 20), max_size=50), max_size=8))
def test_sorter_returns_every_row_and_never_splits_a_key(parts):
    frames = [pl.DataFrame({"key": keys}, {"key": pl.Int64}) for keys in parts]
    with pytest.MonkeyPatch.context() as patch:
        use_small_buffers(patch)
        batches = [sorted(batch["key"]) for batch in external_sort.sorted_by("key", frames)]
    assert [key for batch in batches for key in batch] == sorted(k for p in parts for k in p)
    assert sum(len(set(batch)) for batch in batches) == len({k for p in parts for k in p})


def test_sorter_holds_no_more_rows_at_once_as_its_input_grows(monkeypatch):
    use_small_buffers(monkeypatch)
    sizes = []
    concat = pl.concat

    def measured_concat(frames, **_):
        sizes.append(sum(map(len, frames)))
        return concat(frames)

    monkeypatch.setattr(pl, "concat", measured_concat)
    keys = pl.DataFrame({"key": random.Random(0).sample(range(1000), 1000)})
    assert sum(map(len, external_sort.sorted_by("key", keys.iter_slices(16)))) == 1000
    assert max(sizes) <= 64
