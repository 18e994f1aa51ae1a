"""The queries in docs/how-to/audit.md, run as they are printed."""

import csv
import io
import json
import re
from collections import Counter
from datetime import datetime

import polars as pl
import psycopg
import pytest
from psycopg.sql import quote

from clinicwatch.audit.store.export import write_decisions
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.engine.examples import decide_all
from tests.rig import ROOT, undisturbed
from tests.servers import sql

(
    TIMELINE,
    WHY_FIRED,
    WHY_NOT,
    OPEN,
    BY_CLINIC,
    BY_MODEL,
    AT_RISK,
    VERSIONS,
    WHO_SAW,
    EXPORT,
    ERASE,
) = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/how-to/audit.md").read_text(), re.DOTALL)
FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\rx", " =1"]


def with_variables(query, patient="", visit=""):
    """Return a query with its psql variables replaced, as psql would."""
    return query.replace(":'patient'", quote(patient)).replace(":'visit'", quote(visit))


@pytest.fixture(scope="module")
def expected(dialysis_engine, feed):
    """The decisions and alerts for `feed`, computed without a database."""
    decisions, alerts, _ = undisturbed(dialysis_engine, feed.visits)
    return decisions, list(alerts.values())


def test_queries_about_a_patient_agree_with_the_engine(url, expected):
    decisions, alerts = expected
    alert = next(alert for alert in alerts if alert["baseline_risk"] and not alert["limits"])
    patient = alert["patient_id"]
    patient_rows = [row for row in decisions if row[0] == patient]
    timeline = sql(url, with_variables(TIMELINE, patient))
    assert [row[1:4] for row in timeline] == [(row[2], row[4], row[5]) for row in patient_rows]

    [fired] = sql(url, with_variables(WHY_FIRED, patient, alert["visit_id"]))
    assert fired[3] == alert["risk"]
    assert fired[-1] == [reason["text"] for reason in alert["reasons"]]
    [(outcome, why, *_)] = sql(url, with_variables(WHY_NOT, patient, patient_rows[0][2]))
    assert (outcome, why[:14]) == ("warming_up", "Too few visits")
    assert sql(url, "SELECT outcome FROM audit.timeline WHERE why = ''") == []
    assert [row[5] for row in sql(url, with_variables(VERSIONS, patient, patient_rows[0][2]))] == [
        "warming_up"
    ]
    latest = {row[0]: row[5] for row in decisions}
    assert [row[3] for row in sql(url, AT_RISK)] == sorted(latest.values(), reverse=True)[:20]
    sql(url, "INSERT INTO audit.access (actor, patient_id) VALUES ('a', %s), ('b', 'x')", patient)
    assert [row[:4] for row in sql(url, with_variables(WHO_SAW, patient))] == [
        ("a", False, "patient", 1)
    ]
    assert sql(url, with_variables(ERASE, patient)) == [(len(patient_rows),)]


def test_counts_by_clinic_and_by_model_agree_with_the_engine(url, expected):
    decisions, alerts = expected
    by_day = Counter((alert["clinic_id"], alert["time"][:10]) for alert in alerts)
    with psycopg.connect(url, options="-cTimeZone=UTC") as connection:
        assert {(row[0], str(row[1])): row[2] for row in connection.execute(BY_CLINIC)} == by_day
    assert {row[2]: row[3] for row in sql(url, BY_MODEL)} == Counter(row[4] for row in decisions)


def test_alert_is_open_until_it_is_closed_or_its_window_ends(
    database, empty_database_url, dialysis_engine, feed, expected
):
    url = empty_database_url
    _, alerts = expected
    last = max(alerts, key=lambda alert: alert["time"])
    now = datetime.fromisoformat(last["time"])
    Pipeline(dialysis_engine, database).backfill(
        feed.visits.filter(pl.col("time") <= now), MemoryStore()
    )
    current = Counter(
        a["patient_id"] for a in alerts if datetime.fromisoformat(a["window_end"]) >= now
    )
    assert 0 < len(current) < len(alerts)
    act = "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, %s, 'ward')"
    sql(url, act, last["alert_id"], "acknowledged")
    assert Counter(row[1] for row in sql(url, OPEN)) == current
    sql(url, act, last["alert_id"], "dismissed")
    assert Counter(row[1] for row in sql(url, OPEN)) == current - Counter([last["patient_id"]])


def test_export_holds_no_formula(url):
    copy = """
        INSERT INTO audit.alerts SELECT %s, %s, visit_id, clinic_id, time, onset, window_end, risk,
        baseline_risk, change_probability, 0, 0, reasons, rule, model_version
        FROM audit.alerts LIMIT 1
    """
    for formula in FORMULAS:
        sql(url, copy, formula, formula)
    with psycopg.connect(url) as connection, connection.cursor().copy(EXPORT) as export:
        rows = csv.DictReader(io.StringIO(b"".join(export).decode(), newline=""))
    assert {"'" + formula for formula in FORMULAS} < {row["patient_id"] for row in rows}


def test_decisions_file_has_the_audits_columns_and_no_formula(url, dialysis_engine, feed):
    names = [*FORMULAS, "p-1"]
    visits = feed.visits.head(len(names)).with_columns(patient_id=pl.Series(names))
    result = decide_all(dialysis_engine, visits)
    file = io.BytesIO()
    write_decisions(file, result.decisions, header=True)
    rows = list(csv.DictReader(io.StringIO(file.getvalue().decode(), newline="")))
    assert [row["patient_id"] for row in rows] == [*("'" + text for text in FORMULAS), "p-1"]
    [(stored,)] = sql(url, "SELECT to_json(decisions) FROM audit.decisions LIMIT 1")
    only_in_an_audit = ["usual", "erasures", "source_revision", "presumed", "source_position"]
    only_in_an_audit += ["derived_by", "sent_as", "sent_visit_id"]
    assert [*rows[0], *only_in_an_audit] == list(stored)
    assert json.loads(rows[0]["measurements"])["pulse"] == visits["measurements"][0]["pulse"]


@pytest.mark.slow
def test_timeline_and_open_alerts_use_an_index_among_a_million_decisions(
    database, empty_database_url
):
    url = empty_database_url
    sql(
        url,
        """
        INSERT INTO audit.decisions (patient_id, visit_id, seq, time, measurements, outcome, rule,
            model_version, decided_at)
        SELECT 100000 + n / 100, n % 100, n % 100, timestamp '2021-01-01' + n * interval '1 min',
            '{}', 'no_change', 'posterior', 'm', now()
        FROM generate_series(1, 1000000) AS n;
        INSERT INTO audit.alerts (alert_id, patient_id, visit_id, time, onset, window_end, risk,
            change_probability, reasons, rule, model_version)
        SELECT patient_id, patient_id, visit_id, time, time, time + '7 days', 1, 1, '[]', rule, 'm'
        FROM audit.decisions WHERE seq = 50;
        INSERT INTO audit.alert_actions (alert_id, action, actor)
        SELECT alert_id, 'acknowledged', 'ward' FROM audit.alerts;
        ANALYZE
        """,
    )
    for query in (with_variables(TIMELINE, "100007"), OPEN):
        assert sql(url, query)
        plan = "\n".join(line for (line,) in sql(url, f"EXPLAIN {query}"))
        assert "Index" in plan
        assert not re.search("Seq Scan on (?!retractions)", plan)  # That table is empty.
