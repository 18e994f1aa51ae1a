import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from clinicwatch.domain.visit import visit_schema
from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate

PROFILE = load_profile("dialysis")
VISIT = {
    "visit_id": "v-1",
    "patient_id": "p-7",
    "time": "2021-01-04T08:30:00-05:00",
    "measurements": {"temperature": 37.4, "albumin": None},
}


def visit(**changes):
    return json.dumps(VISIT | changes).encode()


def decode(*values):
    records = [
        SimpleNamespace(partition=0, offset=offset, key=b"k", value=value, headers=[("h", b"v")])
        for offset, value in enumerate(values)
    ]
    return codec.decode(records, PROFILE)


def present_measurements(decoded):
    [measurements] = decoded.visits["measurements"]
    return {name: value for name, value in measurements.items() if value is not None}


def test_encoded_visits_decode_to_themselves():
    visits = simulate(patients=20, days=30, seed=0).visits
    decoded = decode(*(value for _, value in codec.encode(visits)))
    assert_frame_equal(
        decoded.visits.drop("kafka_partition", "kafka_offset"), visits, check_exact=True
    )


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=128))
def test_any_text_is_an_identifier(name):
    first = decode(visit(patient_id=name, measurements={})).visits
    [(key, value)] = codec.encode(first)
    assert key.decode() == json.loads(value)["patient_id"] == name


def test_unknown_fields_are_tolerated_and_unknown_measurements_counted():
    decoded = decode(visit(ward={"a": [1]}, measurements={"temperature": 37, "mood": "fine"}))
    assert present_measurements(decoded) == {"temperature": 37}
    assert decoded.unknown == {"mood": 1}


def test_aliases_and_numbers_as_text_are_read():
    assert present_measurements(
        decode(visit(measurements={"Heart Rate": "72", "albumin": "NA"}))
    ) == {"pulse": 72}


@pytest.mark.parametrize(("local", "hour"), [("2021-01-04T08:30", 13), ("2021-07-04T08:30", 12)])
def test_time_without_a_zone_is_in_the_profiles_zone(local, hour):
    assert decode(visit(time=f"{local}:00")).visits["time"][0].hour == hour


def test_visit_may_be_less_than_a_day_ahead():
    soon, later = (datetime.now(UTC) + timedelta(hours=hours) for hours in (23, 25))
    decoded = decode(visit(time=soon.isoformat()), visit(time=later.isoformat()))
    assert decoded.visits["time"].to_list() == [soon]


def test_brackets_in_text_are_not_nesting():
    assert not decode(visit(note='[{"' * 100, rows=[[1]] * 100)).dead_letters


@pytest.mark.parametrize(
    ("value", "cause", "detail"),
    [
        (b"", "empty", "no value"),
        (b"\xff\xfe\x00", "malformed", "JSON"),
        (visit()[:-5], "malformed", "truncated"),
        (b"null", "invalid", "object"),
        (b"[]", "invalid", "object"),
        (b'{"patient_id": "p"}', "invalid", "visit_id"),
        (visit(note="x" * 70_000), "oversized", "65536"),
        (b'{"a":' + b"[" * 60_000, "oversized", "nested"),
        (b'{"a":' + b"[" * 16 + b"]" * 16 + b"}", "oversized", "nested"),
        (visit(patient_id=""), "invalid", "patient_id"),
        (visit(patient_id=7), "invalid", "patient_id"),
        (visit(visit_id="v" * 129), "invalid", "128"),
        (visit(clinic_id="c\0"), "invalid", "NUL"),
        (visit(patient_id="\ud800"), "malformed", ""),
        (visit().replace(b"p-7", b"\xed\xa0\x80"), "malformed", "UTF-8"),
        (visit(measurements={"temperature": float("nan")}), "malformed", "JSON"),
        (visit().replace(b"37.4", b"1e999"), "invalid", "out of range"),
        (visit().replace(b"37.4", b"9" * 400), "invalid", "out of range"),
        (b'{"patient_id": "p", "visit_id": "v", "withdrawn": "yes"}', "invalid", "time"),
        (visit(revision="A", patient_id=7), "invalid", "patient_id"),
        (b'{"patient_id": "p", "visit_id": "v", "revision": 1}', "invalid", "time"),
        (visit(results={"r": {"revision": 1, "measurements": []}}), "invalid", "belongs to none"),
        (visit(results={"\0": {"revision": 1, "measurements": []}}), "invalid", "NUL"),
        (
            visit(revision=1, results={"r": {"revision": 1, "measurements": []}}),
            "invalid",
            "no `rev",
        ),
        (visit(measurements={"temperature": 37, "temp": 39}), "invalid", "twice"),
        (visit(time="yesterday"), "invalid", "time"),
        (visit(time="0001-01-01T00:00:00+14:00"), "invalid", "1900"),
        (visit(time="0001-01-01T00:00:00"), "invalid", "1900"),
        (visit(time="9999-12-31T23:59:59-12:00"), "future", "ahead"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_unusable_message_is_kept_whole_with_its_cause(value, cause, detail):
    decoded = decode(value, visit())
    [letter] = decoded.dead_letters
    assert (letter.cause, letter.key, letter.value) == (cause, b"k", value)
    assert detail in letter.detail
    assert decoded.visits["kafka_offset"].to_list() == [1]


@pytest.mark.parametrize("value", ["warm", "1e999", "37,5", True, [37], "x" * 9000])
def test_value_that_is_not_a_number_is_kept_as_text_and_the_others_are_used(value):
    decoded = decode(visit(measurements={"temp": value, "pulse": 70}))
    [row] = decoded.visits.rows(named=True)
    assert (row["measurements"]["temperature"], row["measurements"]["pulse"]) == (None, 70)
    text = value if isinstance(value, str) else json.dumps(value)
    assert json.loads(row["unreadable"]) == {"temperature": text[:64]}


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
anything = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner))
with_one_field_altered = st.builds(
    lambda field, value: visit(**{field: value}),
    st.sampled_from([*VISIT, "region", "revision", "withdrawn", "results"]),
    anything
    | st.datetimes().map(datetime.isoformat)
    | st.dictionaries(st.sampled_from(["pulse", "temp", "\0"]), scalars),
)
with_bytes_spliced = st.builds(
    lambda start, length, noise: visit()[:start] + noise + visit()[start + length :],
    st.integers(0, len(visit())),
    st.integers(0, 4),
    st.binary(max_size=4),
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.binary() | with_one_field_altered | with_bytes_spliced)
def test_any_bytes_become_one_visit_or_one_dead_letter(value):
    decoded = decode(value)
    assert len(decoded.visits) + len(decoded.dead_letters) == 1
    assert decoded.visits.select(*visit_schema(PROFILE)).schema == visit_schema(PROFILE)
    assert not any(
        column.is_infinite().any() for column in decoded.visits["measurements"].struct.unnest()
    )
    assert all(b"\0" not in letter.detail.encode() for letter in decoded.dead_letters)


@pytest.mark.parametrize(
    "value",
    [
        None,
        b"\xff",
        b"[" * 100_000,
        b'{"patient_id": "p", "time": "2021-01-04T00:00:00", "positive": true}',
        b'{"patient_id": "p", "time": "0001-01-01T00:00:00+23:00", "positive": true}',
        b'{"patient_id": "p\\u0000", "time": "2021-01-04T00:00:00Z", "positive": true}',
    ],
    ids=range(6),
)
def test_unusable_diagnosis_is_a_dead_letter(value):
    headers = [("clinicwatch.diagnosis", b"1")]
    record = SimpleNamespace(partition=0, offset=0, key=None, value=value, headers=headers)
    decoded = codec.decode([record], PROFILE)
    assert (len(decoded.dead_letters), decoded.diagnoses) == (1, [])
