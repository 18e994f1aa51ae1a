"""Observations and their corrections, from files and messages to the audit on real Postgres."""

import json
import random
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from clinicwatch.audit.store.known_versions import deduplicate_against_audit
from clinicwatch.audit.store.observations import known_observations
from clinicwatch.cli.reading import FileReader
from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.messages import codec
from tests.log import Log, differences, visit

CASES = Path(__file__).parents[1] / "ingest" / "cases"


def current_values(log):
    return log.column("measurements", "record", "time, visit_id")


def test_erasure_covers_every_version_result_and_update(log, send_file):
    send_file(hl7(obx(39.9)))
    send_file(hl7(obx(36.9, "C")))
    tables = "revisions", "results", "retractions", "outbox", "versions"
    assert all(log.sql(f"SELECT 1 FROM audit.{table}") for table in tables)
    assert log.sql("SELECT audit.erase_patient('p', 'order 1')") == [(2,)]
    assert not any(log.sql(f"SELECT 1 FROM audit.{table}") for table in tables)


PULSE = "OBX|1|NM|8867-4||70|/min|||||F"


def hl7(*segments, sent="20210104090000", order="o1"):
    header = f"MSH|^~\\&|lab|c|||{sent}||ORU^R01|1|P|2.6"
    return "\r".join([header, "PID|||p^^^A^MR", f"OBR|1||{order}||||202101040830", *segments, ""])


def obx(value, status="F", time=""):
    return f"OBX|2|NM|8310-5||{value}|Cel|||||{status}|||{time}"


def fhir(value, status="final", updated="01", name="t", code="8310-5", unit="Cel"):
    resource = {
        "resourceType": "Observation",
        "id": name,
        "meta": {"lastUpdated": f"2021-01-05T00:00:{updated}Z"},
        "status": status,
        "subject": {"reference": "Patient/p"},
        "effectiveDateTime": "2021-01-04T08:30:00-05:00",
        "code": {"coding": [{"code": code}]},
        "valueQuantity": {"value": value, "code": unit},
    }
    return json.dumps(resource) + "\n"


@pytest.fixture
def read_file(log, tmp_path):
    def read(text):
        (tmp_path / "results").write_text(text)
        return FileReader().all_visits(tmp_path / "results", log.pipeline.engine.model.profile)

    return read


@pytest.fixture
def send_file(log, read_file):
    return lambda text: log.send(read_file(text))


LATER, LAST = {"sent": "20210105090000"}, {"sent": "20210106090000"}
FHIR_PULSE = fhir(70, name="hr", code="8867-4", unit="/min")
CORRECTIONS = {
    "corrected": (
        [hl7(PULSE, obx(39.9)), hl7(obx(36.9, "C"), **LATER)],
        [{"temperature": 36.9, "pulse": 70}],
    ),
    "corrected back": (
        [hl7(obx(39.9)), hl7(obx(36.9, "C"), **LATER), hl7(obx(39.9, "C"), **LAST)],
        [{"temperature": 39.9}],
    ),
    "made final": (
        [hl7(obx(37.5, "P")), hl7(PULSE, obx(37.4), **LATER)],
        [{"temperature": 37.4, "pulse": 70}],
    ),
    "withdrawn": ([hl7(PULSE, obx(39.9)), hl7(obx("", "W"), **LATER)], [{"pulse": 70}]),
    "all withdrawn": ([hl7(obx(39.9)), hl7(obx("", "D"), **LATER)], []),
    "made unreadable": ([hl7(PULSE, obx(39.9)), hl7(obx("?!", "C"), **LATER)], [{"pulse": 70}]),
    "given a new time": (
        [hl7(PULSE, obx(36.2)), hl7(obx(39.2, "C", "202101040800"), **LATER)],
        [{"temperature": 39.2}, {"pulse": 70}],
    ),
    "one of a series": (
        [hl7(obx(36.2), obx(39.9, time="202101040900")), hl7(obx(36.9, "C", "202101040900"))],
        [{"temperature": 36.2}, {"temperature": 36.9}],
    ),
    "another order": (
        [hl7(obx(36.2)), hl7(obx("", "D"), order="o2"), hl7(PULSE, order="o3")],
        [{"temperature": 36.2, "pulse": 70}],
    ),
    "edited in FHIR": (
        [FHIR_PULSE + fhir(36.2), fhir(39.2, updated="02")],
        [{"temperature": 39.2, "pulse": 70}],
    ),
    "entered in error": (
        [FHIR_PULSE + fhir(39.9), fhir(39.9, "entered-in-error", "02")],
        [{"pulse": 70}],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CORRECTIONS)
@pytest.mark.parametrize("way", ["in order", "reversed", "in one file", "in one batch"])
def test_result_is_corrected_alike_however_its_files_come(log, read_file, database, case, way):
    texts, expected = CORRECTIONS[case]
    files = list(map(read_file, ["".join(texts[::-1])] if way == "in one file" else texts))
    files = [pl.concat(files, how="diagonal")] if way == "in one batch" else files
    for file in files[::-1] if way == "reversed" else files:
        log.send(file.with_columns(pl.col("withdrawn").fill_null(False)))
    assert current_values(log) == expected
    for text in texts:
        assert log.send(read_file(text)).batch.result.decisions.is_empty()
    assert log.column("cause", "dead_letters") == differences(database) == []


def test_file_that_was_published_without_its_results_ids_is_a_repeat_and_can_then_be_corrected(
    log, read_file, send_file
):
    text = hl7(PULSE, obx(39.9), obx(39.8))
    log.send(read_file(text).drop("results"))
    assert (send_file(text).repeats, len(current_values(log))) == (2, 2)
    send_file(hl7(obx(36.9, "C"), **LATER))
    assert sorted(pair for each in current_values(log) for pair in each.items()) == [
        *(("pulse", 70), ("temperature", 36.9))
    ]


def test_file_of_which_more_can_be_read_now_completes_its_visit(log, read_file, send_file):
    log.send(read_file(hl7(PULSE)).drop("results").with_columns(clinic_id=None))
    send_file(hl7(PULSE, obx(37)))
    assert current_values(log) == [{"temperature": 37, "pulse": 70}]


@pytest.mark.slow
@pytest.mark.parametrize("revise_on_conflict", [False, True])
def test_no_mix_of_revisions_and_results_stops_the_feed(log, database, revise_on_conflict):
    log = Log(log.pipeline.engine, database, log.url, revise_on_conflict=revise_on_conflict)
    rng = random.Random(0)
    pick = rng.choice

    def random_message():
        values = {
            name: pick([36.5, 41, 150, "x", None])
            for name in rng.sample(["temp", "pulse"], pick([0, 1, 2]))
        }
        result = {
            "revision": pick([0, 1, 2**53]),
            "measurements": list(values),
            "corrects": pick([True, False]),
        }
        more = pick(
            [
                {"revision": pick([0, 1, 2, 2**53]), "withdrawn": pick([True, False, False])},
                {
                    "results": {
                        pick("rst"): result,
                        pick("tu"): result | {"measurements": list(values)[:1]},
                    }
                },
                {"results": {pick("rst"): result}},
            ]
        )
        name = pick(["a", "b", "20210101T080000Z-1", "20210102T080000Z-2"])
        return visit(pick([1, 2, 20]), name, pick("pqrstuvw"), more | {"measurements": values})

    for _ in range(25):
        log.send([random_message() for _ in range(pick([3, 60]))])
    assert (
        min(len(log.column("1", table, "1")) for table in ("revisions", "results", "retractions"))
        > 5
    )
    assert differences(database) == []


def result(name, number=0, day=1, corrects=False, visit_id="v", **values):
    """Return a message with one observation, which is withdrawn if it has no values."""
    source = {"revision": number, "corrects": corrects, "measurements": list(values)}
    return visit(day, visit_id, more={"results": {name: source}, "measurements": values})


def whole(number, withdrawn=False, **values):
    return visit(1, "v", more={"revision": number, "withdrawn": withdrawn}, **values)


NORMAL, FEVER, ALBUMIN = {"temperature": 36.9}, {"temperature": 39.9}, {"albumin": 3.5}
MIXED = {
    "a result keeps a correction of the visit": (
        [result("t", **NORMAL), whole(5, **FEVER), result("a", **ALBUMIN)],
        [FEVER | ALBUMIN],
    ),
    "so does the corrected result, sent again or withdrawn": (
        [result("t", **NORMAL), whole(5, **FEVER), result("t", 1, **NORMAL), result("t", 2)],
        [FEVER],
    ),
    "a result that disagrees with a correction is another visit": (
        [result("a", **ALBUMIN), whole(5, **FEVER), result("t", **NORMAL)],
        [NORMAL, FEVER],
    ),
    "a withdrawn visit stays withdrawn": (
        [result("t", **NORMAL), whole(1, True), result("t", 1, **NORMAL), result("p", pulse=190)],
        [{"pulse": 190}],
    ),
    "a correction of a withdrawn visit's result is kept": (
        [result("t", **NORMAL), result("a", **ALBUMIN), whole(1, True), result("t", 1, **FEVER)],
        [FEVER],
    ),
    "results do not use up the source's numbers": (
        [result("t", **NORMAL), result("a", **ALBUMIN), whole(1, **FEVER)],
        [FEVER],
    ),
    "the source's older revisions come late": (
        [result("t", **NORMAL), result("a", **ALBUMIN), whole(2, **FEVER), whole(1), whole(0)],
        [FEVER],
    ),
    "a result without a value is corrected at another time": (
        [result("t"), result("t", 1, day=2, corrects=True, **FEVER), result("a", **ALBUMIN)],
        [ALBUMIN, FEVER],
    ),
    "results take over a whole visit": ([whole(0, **FEVER), result("t", **FEVER)], [FEVER]),
    "results take over a whole visit that was corrected": (
        [whole(0, **NORMAL), whole(1, **FEVER), result("t", **NORMAL)],
        [FEVER],
    ),
    "a whole visit repeats results": (
        [result("t", **FEVER), result("a", **ALBUMIN), whole(0, **FEVER)],
        [FEVER | ALBUMIN],
    ),
}


@pytest.mark.parametrize("together", [True, False])
def test_results_and_revisions_of_one_visit_respect_each_other(log, database, together):
    query = "SELECT measurements FROM audit.record WHERE patient_id = %s ORDER BY time, visit_id"
    for case, (messages, expected) in MIXED.items():
        messages = [json.dumps(json.loads(m) | {"patient_id": case}).encode() for m in messages]
        for batch in [messages] if together else [[message] for message in messages]:
            log.send(batch)
        assert log.send(messages[::-1]).repeats == len(messages), case
        assert [values for (values,) in log.sql(query, case)] == expected, case
    assert log.column("cause", "dead_letters") == differences(database) == []


def test_corrections_with_one_revision_end_at_the_last(log):
    for values in FEVER, NORMAL, FEVER, FEVER:
        log.send([result("t", 1, corrects=True, **values)])
    assert log.column("measurements", "versions") == [FEVER, NORMAL, FEVER]


def test_versions_that_a_release_audited_are_told_apart_by_their_values(log):
    messages = [result("t", **NORMAL), result("a", **ALBUMIN), visit(2, more={"revision": 3})]
    log.send(messages)
    for table in "decisions", "revisions":
        log.sql(f"ALTER TABLE audit.{table} DISABLE TRIGGER append_only")
        log.sql(f"UPDATE audit.{table} SET source_revision = NULL, presumed = NULL")

    assert log.send([*messages, whole(1, **NORMAL, **ALBUMIN)]).repeats == 4
    log.send([whole(1, **FEVER), visit(2, more={"revision": 2}, pulse=70)])
    assert current_values(log) == [FEVER, {"temperature": 36.5}]
    assert len(log.send([visit(2, more={"revision": 3}, pulse=70)]).conflicts) == 1


@pytest.mark.parametrize("source", ["HL7", "FHIR"])
def test_only_a_move_under_an_order_number_is_presumed(log, send_file, source):
    texts = {
        "HL7": [hl7(obx(39.9)), hl7(obx(36.9, "C", "202101041100"), **LATER)],
        "FHIR": [fhir(39.9), fhir(36.9, updated="02").replace("08:30", "11:00")],
    }
    for text in texts[source]:
        send_file(text)
    assert current_values(log) == [NORMAL]
    assert log.column("presumed", "versions", "seq") == [False, source == "HL7", False]


@pytest.mark.parametrize("way", ["one file", "two files", "gateway", "gateway, second only"])
def test_two_readings_in_one_message_are_two_readings(log, send_file, way):
    text = (CASES / "hl7-correction-beside-a-reading.hl7").read_text()
    messages = [f"MSH{rest}" for rest in text.split("MSH")[1:]]
    if way.startswith("gateway"):
        profile, diagnostics = log.pipeline.engine.model.profile, Diagnostics(print)
        translator = Translator(CodeMapper(profile, load_feed(None), Hints(), diagnostics))
        for message in messages[1:] if way.endswith("only") else messages:
            log.send([record.value for record in translator.hl7(message.encode()).records])
    else:
        for file in [text] if way == "one file" else messages:
            send_file(file)
    assert current_values(log) == [FEVER, {"temperature": 37.9}]
    assert log.sql("SELECT * FROM audit.retractions") == []


def test_new_reading_of_a_series_reads_only_two_of_the_others(log, database):
    log.send([result("t", day, day, visit_id=f"v{day}", **NORMAL) for day in range(1, 21)])
    time = codec.to_micros(datetime(2021, 1, 20, 9, tzinfo=UTC))
    with database.transaction() as connection:
        assert len(known_observations(connection, [("p", "t", time)])) == 2


def test_batch_names_the_backfilled_visits_that_it_repeats_unchanged(log, database):
    profile = log.pipeline.engine.model.profile

    def decoded(*messages):
        records = [
            SimpleNamespace(partition=0, offset=0, key=None, value=message, headers=())
            for message in messages
        ]
        return codec.decode(records, profile).visits

    past = decoded(result("t", **FEVER), *map(visit, range(2, 7)))
    log.pipeline.backfill(past.drop("kafka_partition", "kafka_offset"), log.store)
    log.send([visit(6, more={"revision": 1}, pulse=70)])
    batch = decoded(
        result("t", visit_id="other", **FEVER),
        *(visit(2), visit(2)),
        visit(3, pulse=70),  # a conflict
        *(visit(4), visit(4, more={"revision": 1}, pulse=70)),
        visit(6),
    )
    with database.transaction() as connection:
        found = deduplicate_against_audit(connection, batch, profile, revise_on_conflict=False)
    assert found.repeated_backfills == [("p", "v"), ("p", "v2")]
