"""Seeded fuzzing of the readers of lab tests and long tables.

For a longer run: `python -m tests.ingest.test_table_fuzzing 5000`.
"""

import json
import sys
import tomllib
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import polars as pl
import pytest

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed_with_text
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.positives import LabTestMapper, read_diagnoses
from clinicwatch.ingest.preview import preview_source
from clinicwatch.model.profile import load_profile
from tests.ingest.corruption import damaged_text
from tests.ingest.samples import CASES

DIALYSIS = load_profile("dialysis")
EXPORTS = CASES / "exports"
SAMPLES = sorted([*EXPORTS.glob("*.csv"), *EXPORTS.glob("*.hl7")])
HEADERS = [
    *("result", "value", "code", "type", "status", "result_status", "interpretation", "organism"),
    *("test_name", "loinc", "uom", "unit", "revision", "withdrawn", "value_as_concept_id", "pcr"),
    *("count", "outcome", "other.1 x", "^.*$", "*", "", "\ud800"),
]
CELLS = [
    *("Detected", "No growth", "MRSA", "pending", "94500-6", "8310-5", "temp", "85354-9", "120/80"),
    *(
        "F",
        "D",
        "corrected",
        "in error",
        "°F",
        "lbs",
        "",
        " ",
        "\0",
        "^~",
        "no " * 99,
        "mrsa " * 59,
    ),
    *(None, True, 0, 1, 0.5, 39.9, 1e308, 10**30, [], {"a": 1}),
]


def random_table(rng):
    """Return a table of odd headers and cells, as JSON Lines or Parquet."""
    count = rng.randint(1, 4)
    headers = rng.sample(HEADERS, rng.randint(0, 4)) + rng.choice([[], ["code", "value"]])
    columns = {"patient_id": ["p"] * count, "time": ["2021-01-04"] * count}
    columns |= {header: rng.choices(CELLS, k=count) for header in headers}
    if rng.random() < 0.3:
        # Polars has one type to a column, and cannot write some of these.
        with suppress(UnicodeError, OverflowError, pl.exceptions.PolarsError):
            frame = pl.DataFrame({name: cells[:1] * count for name, cells in columns.items()})
            frame.write_parquet(content := BytesIO())
            return content.getvalue()
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return "\n".join(map(json.dumps, rows)).encode()


def read_random_input(seed, folder):
    """Read one input as tests and as visits, and return how many of the two were accepted."""
    rng = Random(seed)
    sample = rng.choice(SAMPLES)
    path = folder / "input"
    path.write_bytes(damaged_text(sample.read_bytes(), rng) if seed % 2 else random_table(rng))
    own_feed = sample.with_suffix(".toml")
    feed_path = own_feed if own_feed.exists() and seed % 2 else EXPORTS / "positives.toml"
    feed, text = load_feed_with_text(rng.choice([feed_path, feed_path, None]))
    accepted = 0
    with suppress(InputError):
        read_diagnoses(path, LabTestMapper(DIALYSIS, feed, Hints(), Diagnostics.silent()))
        accepted += 1
    with suppress(InputError):
        preview = preview_source(path, DIALYSIS, None, feed, text, Hints())
        assert tomllib.loads(preview.feed_file).keys() >= tomllib.loads(text).keys()
        accepted += preview.refusal is None
    return accepted


@pytest.mark.slow
def test_odd_input_is_read_or_refused_with_a_cause(tmp_path):
    assert sum(read_random_input(seed, tmp_path) for seed in range(100)) > 20


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        print(sum(read_random_input(seed, Path(name)) for seed in range(int(sys.argv[1]))), "read")
