"""Merges of duplicate ids on Postgres, case by case. The outbox stands for the topics."""

from itertools import permutations

import polars as pl
import psycopg
import pytest
from prometheus_client import REGISTRY

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.integrity.seal import check_against_seal, create_seal
from clinicwatch.audit.store import labels
from clinicwatch.engine.engine import Engine
from clinicwatch.pipeline import CYCLE, Pipeline
from clinicwatch.worker.metrics import count_batch
from tests import log as messages
from tests.audit.test_roles import acting_as
from tests.engine.examples import decide_all, model
from tests.log import Log, differences
from tests.merging import Workers, merged
from tests.pipeline.test_deletions import delete, put
from tests.pipeline.test_silence import ANSWER, topics
from tests.servers import sql

COLD = 34.0  # beyond the urgent limit


@pytest.fixture
def log(database, empty_database_url):
    return Log(Engine(model(charted=True)), database, empty_database_url)


@pytest.fixture
def workers(log, database):
    yield Workers(log)
    fault_points.hooks.clear()
    assert differences(database) == []


def visit(patient, day, temperature=36.5, visit_id=None, **more):
    return messages.visit(day, visit_id, patient, more, temperature=temperature)


def record(log):
    """Return each patient's temperatures, in time order."""
    query = """
        SELECT patient_id, array_agg((measurements -> 'temperature')::float8 ORDER BY time, seq)
        FROM audit.record GROUP BY 1
    """
    return dict(log.sql(query))


def alerts(log):
    return log.sql("SELECT patient_id, status FROM audit.alert_status ORDER BY raised_at")


def answer(log, action, usual=False):
    log.sql(ANSWER, log.column("alert_id", "alerts", "raised_at")[-1], action, usual)


def broken(database, seal):
    return check_against_seal(database, seal, lambda patients: None).differences


def test_sick_patient_under_a_second_id_alerts_once_merged(log, workers):
    workers.send(*(visit("new", day) for day in range(1, 11)), visit("old", 11, 38.6))
    assert topics(log) == []
    workers.send(merged("old", "new"))
    assert topics(log) == ["v11"]
    assert alerts(log) == [("new", "new")]
    assert log.column("patient_id", "patients", "1") == ["new"]


def test_later_visits_corrections_and_repeats_under_the_old_id_follow(log, workers):
    first = visit("old", 1, 36.1)
    workers.send_each(first, merged("old", "new"), visit("new", 2, 36.2), visit("old", 3, 36.3))
    workers.send_each(first, visit("old", 1, 36.9, revision=1), visit("new", 4, 36.4))
    assert record(log) == {"new": [36.9, 36.2, 36.3, 36.4]}
    workers.send(visit("old", 3, withdrawn=True, revision=1), visit("old", 1, 37.7, revision=1))
    assert log.column("cause", "dead_letters") == ["conflict"]
    assert log.sql("SELECT 1 FROM audit.offsets WHERE split_at IS NOT NULL") == []

    workers.send(merged("old", None))
    assert record(log) == {"old": [36.9], "new": [36.2, 36.4]}
    workers.send(visit("old", 1, 36.8, revision=2), visit("old", 5, 36.5))
    assert record(log) == {"old": [36.8, 36.5], "new": [36.2, 36.4]}


def test_two_visits_with_one_visit_id_are_both_kept(log, workers):
    workers.send(visit("old", 1, 36.1, "1"), visit("new", 2, 36.2, "1"), visit("old", 3, 36.3, "2"))
    workers.send_each(merged("old", "new"), visit("new", 4, 36.4, "2"))
    workers.send(visit("new", 4, 37.4, "2", revision=1))
    assert record(log) == {"new": [36.1, 36.2, 36.3, 37.4]}
    workers.send(merged("old", None))
    assert record(log) == {"old": [36.1, 36.3], "new": [36.2, 37.4]}


def test_correction_of_another_visit_with_the_same_id_and_time_retracts_nothing(log, workers):
    workers.send(visit("old", 1, COLD), visit("new", 1, 36.1), visit("new", 1, 36.2, revision=1))
    workers.send(merged("old", "new"))
    assert record(log) == {"new": [36.2, COLD]}
    assert topics(log) == ["v1"]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_visit_that_is_corrected_under_the_new_id_counts_once(log, workers, order):
    sent = visit("old", 1, 36.1), merged("old", "new"), visit("new", 1, 36.9, revision=1)
    workers.send_each(*(sent[index] for index in order))
    assert record(log) == {"new": [36.9]}


def test_visit_that_is_sent_again_or_moved_by_its_source_counts_once(log, workers):
    derived = "20210102T080000Z-"  # The digest of a derived id differs from patient to patient.
    workers.send(visit("old", 1, COLD), visit("old", 2, 36.2, derived + "ab"), merged("old", "new"))
    workers.send(visit("new", 1, COLD), visit("new", 2, 36.2, derived + "cd"))
    workers.send(visit("old", 1, withdrawn=True, revision=1))
    assert record(log) == {"new": [COLD, 36.2]}
    assert topics(log) == ["v1"]
    workers.send(visit("new", 1, withdrawn=True, revision=1))
    assert record(log) == {"new": [36.2]}
    assert topics(log) == ["v1", "retracted"]


def test_result_is_corrected_under_the_new_id_and_deleted_under_none(log, workers):
    workers.send_each(*put("a", "old", COLD), *put("b", "old", 36.6, day=5), merged("old", "new"))
    workers.send_each(*put("a", "new", 36.4, version=2))
    assert record(log) == {"new": [36.4, 36.6]}
    assert alerts(log) == [("old", "retracted")]
    workers.send_each(*delete("b"))
    assert record(log) == {"new": [36.4]}
    assert log.column("cause", "dead_letters") == []


def test_result_that_its_merge_and_correction_overtake_counts_once(log, workers):
    workers.send_each(merged("old", "new"), *put("a", "new", 36.4, version=2))
    workers.send_each(*put("a", "old", COLD), *put("a", "old", 36.6, version=3), visit("new", 9))
    assert record(log) == {"new": [36.6, 36.5]}
    assert topics(log) == []
    assert log.sql("SELECT 1 FROM audit.offsets WHERE split_at IS NOT NULL") == []


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [COLD, 40.0])
def test_alert_is_neither_retracted_nor_repeated_by_a_merge_or_its_undoing(
    log, workers, temperature
):
    workers.send(*(visit("old", day) for day in range(1, 9)), visit("old", 10, temperature))
    workers.send_each(visit("new", 9), merged("old", "new"), merged("new", "newer"))
    workers.send_each(visit("newer", 10, temperature, "again"), visit("newer", 11))
    workers.send(visit("newer", 10, visit_id="again", withdrawn=True, revision=1))
    workers.send_each(merged("new", None), merged("old", None))
    assert topics(log) == ["v10"]
    assert alerts(log) == [("old", "new")]


def test_value_that_is_usual_under_the_old_id_stays_usual_until_the_undoing(log, workers):
    workers.send(visit("old", 1, COLD))
    answer(log, "dismissed", usual=True)
    workers.send_each(visit("old", 3, COLD), merged("old", "new"), visit("new", 5, COLD))
    assert topics(log) == ["v1", "dismissed"]
    workers.send(merged("old", None))
    assert topics(log) == ["v1", "dismissed", "v5"]


def test_undoing_tells_of_the_right_patient_in_place_of_the_wrong_one(log, workers):
    workers.send_each(visit("new", 1), merged("old", "new"), visit("old", 2, COLD))
    workers.send(merged("old", None))
    counted = REGISTRY.get_sample_value("clinicwatch_retractions_total")
    count_batch(workers.last_result)
    assert REGISTRY.get_sample_value("clinicwatch_retractions_total") == counted + 1
    assert alerts(log) == [("new", "retracted"), ("old", "new")]
    assert sorted(topics(log)) == ["retracted", "v2", "v2"]


@pytest.mark.parametrize("merged_first", [True, False])
def test_backfilled_alert_is_published_only_when_its_visit_comes_live(log, workers, merged_first):
    if merged_first:
        workers.send(merged("old", "new"))
    log.backfill([visit("old", 1, COLD)])
    workers.send(merged("old", "new"))
    assert topics(log) == []
    workers.send_each(visit("old", 1, COLD), visit("old", 1, COLD))
    assert topics(log) == ["v1"]


def test_evaluation_finds_a_merged_ids_alert_at_its_own_visit(log, workers, database):
    workers.send_each(visit("old", 1, COLD, "1"), visit("new", 2, 36.2, "1"), merged("old", "new"))
    with database.transaction() as connection:
        found = labels.all_alerts(connection).select("patient_id", "visit_id").rows()
    assert found == log.sql("SELECT patient_id, visit_id FROM audit.record ORDER BY time LIMIT 1")


def test_positives_follow_and_come_back(log, workers):
    workers.send(visit("new", 1), *put("t", "old", "Detected", code="94500-6"))
    workers.send(merged("old", "new"))
    assert log.sql("SELECT patient_id, has_visits FROM audit.positives") == [("new", True)]
    workers.send(merged("old", None))
    assert log.sql("SELECT patient_id, has_visits FROM audit.positives") == [("old", False)]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
def test_cycle_is_refused_with_its_cause_and_the_earlier_merges_hold(log, workers, order):
    statements = merged("a", "b"), merged("b", "c"), merged("c", "a")
    workers.send(visit("a", 1), visit("b", 2), visit("c", 3))
    workers.send_each(*(statements[index] for index in order))
    assert record(log) == {"c": [36.5] * 3}
    assert log.column("detail", "dead_letters") == [CYCLE]


def test_merge_that_arrives_again_after_its_undoing_changes_nothing(log, workers):
    merge, undoing = merged("old", "new"), merged("old", None)
    workers.send_each(visit("old", 1), merge, undoing, merge)
    assert record(log) == {"old": [36.5]}


@pytest.mark.parametrize("has_visits", [True, False])
def test_visit_that_crosses_a_merge_is_read_again(log, workers, has_visits):
    def merge_meanwhile(point):
        if point == "decided":
            fault_points.hooks.clear()
            log.pipeline.merge([merged("old", "new")])

    workers.send(*[visit("old", 1)] * has_visits)
    fault_points.hooks.append(merge_meanwhile)
    with pytest.raises(ConflictError):
        workers.send(visit("old", 2))
    workers.send(visit("old", 2))
    assert record(log) == {"new": [36.5] * (1 + has_visits)}


def test_two_workers_with_ids_of_one_patient_cannot_miss_each_other(log, workers):
    def withdraw_meanwhile(point):
        if point == "decided":
            fault_points.hooks.clear()
            workers.send(visit("old", 1, withdrawn=True, revision=1))

    workers.send(merged("old", "new"))
    fault_points.hooks.append(withdraw_meanwhile)
    with pytest.raises(ConflictError):
        workers.send(visit("new", 1))
    workers.send(visit("new", 1))
    assert record(log) == {}


@pytest.mark.parametrize("point", ["written", "committed"])
def test_merge_happens_once_if_its_worker_dies(log, workers, point):
    workers.send(visit("old", 1))
    merge = merged("old", "new")
    fault_points.hooks.append(lambda reached: reached == point and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        workers.send(merge)
    fault_points.hooks.clear()
    workers.send(merge)
    assert log.column("withdrawn", "versions", "patient_id, seq") == [False, False, True]


def name(log, patient):
    insert = "INSERT INTO audit.roster_updates (patient_id, time, name) VALUES (%s, now(), 'Test')"
    log.sql(insert, patient)


def traces(log, patient):
    """Return the tables in which an id appears."""
    query = "SELECT tablename FROM pg_tables WHERE schemaname = 'audit' AND tablename !~ '^model'"
    pattern = rf"\m{patient}\M|{patient.encode().hex()}"
    searches = (
        f"SELECT '{table}' FROM audit.{table} AS own WHERE own::text ~ '{pattern}'"
        for (table,) in log.sql(query)
    )
    return [table for (table,) in log.sql(" UNION ".join(searches))]


@pytest.mark.parametrize("erased", ["first", "second"])
def test_erasing_either_id_erases_the_person(log, workers, database, erased):
    workers.send(visit("first", 1, COLD), visit("second", 2), visit("other", 1))
    workers.send_each(merged("first", "second"), visit("first", 3), merged("second", "first"))
    name(log, "first")
    seal = create_seal(database, lambda patients: None)
    assert {"sent_versions", "merges", "dead_letters", "alerts"} <= set(traces(log, "first"))
    log.sql("SELECT audit.erase_patient(%s, 'asked')", erased)
    assert traces(log, "first") == traces(log, "second") == []
    assert record(log) == {"other": [36.5]}
    assert broken(database, seal) == []


@pytest.mark.parametrize(("erased", "kept"), [("first", "second"), ("second", "first")])
def test_erasure_after_an_undoing_spares_the_other_person(log, workers, database, erased, kept):
    workers.send_each(visit("first", 1, COLD), visit("first", 2, COLD))
    answer(log, "dismissed")
    workers.send_each(visit("second", 3), merged("first", "second"), visit("second", 4))
    workers.send_each(visit("first", 1, revision=1), merged("first", None))
    seal = create_seal(database, lambda patients: None)
    log.sql("SELECT audit.erase_patient(%s, 'asked')", erased)
    assert traces(log, erased) == []
    workers.send(visit(kept, 5))
    assert {patient: len(values) for patient, values in record(log).items()} == {kept: 3}
    assert broken(database, seal) == []


@pytest.mark.parametrize(
    ("table", "change", "is_sealed", "column"),
    [
        ("merges", "merged_into = 'x'", True, "merged_ids.merged_into"),
        ("sent_versions", "measurements = '{}'", True, "record"),
        ("carried_alerts", "alerts = jsonb_set(alerts, '{0,risk}', '1')", True, "carried_alerts"),
        ("merged_ids", "merged_into = NULL", False, "merged_ids.merged_into"),
        ("roster_updates", "status = 'left'", True, None),
    ],
)
def test_changes_to_merges_and_the_roster_show(log, database, table, change, is_sealed, column):
    Workers(log).send_each(visit("old", 1, COLD), merged("old", "new"), visit("old", 2))
    name(log, "nobody")
    seal = create_seal(database, lambda patients: None)
    where = "WHERE patient_id = 'new'" if table == "carried_alerts" else ""
    log.sql(f"SET session_replication_role = replica; UPDATE audit.{table} SET {change} {where}")
    assert bool(broken(database, seal)) == is_sealed
    assert column in {None, *(difference.column for difference in differences(database))}


def test_writer_merges_and_reads_names_and_the_auditor_seals_without_them(log, workers):
    writer, auditor = (acting_as(log.url, f"clinicwatch_{kind}") for kind in ("writer", "auditor"))
    log.pipeline = Pipeline(log.pipeline.engine, migrate(writer))
    workers.send_each(visit("old", 1, COLD), merged("old", "new"), visit("old", 1, revision=1))
    log.pipeline.database.engine.dispose()
    name(log, "old")
    assert sql(writer, "SELECT DISTINCT name FROM audit.roster") == [("Test",)]
    assert sql(auditor, "SELECT max(merged_into) FROM audit.roster") == [("new",)]
    audited = Database(auditor)
    assert (
        broken(audited, create_seal(audited, lambda patients: None)) == differences(audited) == []
    )
    audited.engine.dispose()
    for hidden in ("name FROM audit.roster", "search_name FROM audit.roster_updates"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            sql(auditor, f"SELECT {hidden}")


@pytest.mark.slow
def test_simulated_infection_that_a_second_id_hid_alerts_once_merged(
    database, empty_database_url, dialysis_engine, feed
):
    """Each patient comes under a second id at the visit where the whole record first alerts."""
    whole = decide_all(dialysis_engine, feed.visits).alerts
    first = {alert.patient_id: alert for alert in reversed(whole)}
    sick = {name: alert for name, alert in first.items() if not alert.limits}
    alerted_at = pl.col("patient_id").replace_strict(
        {name: alert.time for name, alert in sick.items()}, default=None
    )
    visits = feed.visits.filter(pl.col("time") <= alerted_at)
    suffix = pl.when(pl.col("time") == alerted_at).then(pl.lit("-2")).otherwise(pl.lit(""))
    log = Log(dialysis_engine, database, empty_database_url)
    log.send(visits.with_columns(pl.col("patient_id") + suffix))
    assert len(topics(log)) < len(sick)

    log.pipeline.merge([merged(f"{name}-2", name) for name in sick])
    told = "SELECT coalesce(merged_into, patient_id) FROM audit.alerts JOIN audit.merged_ids USING"
    assert {name for (name,) in log.sql(f"{told} (patient_id) WHERE published")} == sick.keys()
    risks = dict(log.sql("SELECT patient_id, risk FROM audit.patients"))
    assert risks == {name: alert.risk for name, alert in sick.items()}
