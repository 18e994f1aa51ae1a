"""The checks of clinics and of drift read each visit as it now stands."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from clinicwatch.audit.health.problems import read_problems
from clinicwatch.console.queries.drift import read_drift
from clinicwatch.console.queries.feed_status import read_feed_status
from tests.log import visit

PATIENTS = [f"p-{number}" for number in range(25)]
NEW_YEAR = datetime(2021, 1, 1, tzinfo=UTC)


def send_to_all(log, revision, more=None, **measurements):
    more = {"revision": revision} | (more or {})
    log.send([visit(2, patient=patient, more=more, **measurements) for patient in PATIENTS])


def clinic_problems(database):
    with database.transaction() as connection:
        kinds = {problem.kind for problem in read_problems(connection)}
    return kinds & {"quiet_clinic", "implausible_values"}


def test_implausible_values_count_from_their_revision_until_corrected_or_withdrawn(log, database):
    send_to_all(log, 0, pulse=70)
    send_to_all(log, 1, pulse=70, temperature=98.6)
    assert clinic_problems(database) == {"implausible_values"}
    send_to_all(log, 3, pulse=70, temperature=37)
    assert clinic_problems(database) == set()
    send_to_all(log, 2, pulse=70, temperature=99.1)  # It was overtaken.
    assert clinic_problems(database) == set()
    send_to_all(log, 4, pulse=700)
    assert clinic_problems(database) == {"implausible_values"}
    send_to_all(log, 5, {"withdrawn": True})
    assert clinic_problems(database) == set()


def test_visit_counts_at_its_corrected_clinic_and_time(log, database):
    def send(day, visit_id, clinic, **more):
        log.send([visit(day, visit_id, patient=visit_id, more={"clinic_id": clinic, **more})])
        return clinic_problems(database)

    send(1, "a", "nroth")
    assert send(9, "b", "south") == {"quiet_clinic"}
    assert send(1, "a", "south", revision=1) == set()
    assert send(1, "a", "north", revision=2) == {"quiet_clinic"}
    assert send(8, "a", "north", revision=3) == set()
    # A mistaken date moves the feed's clock only for as long as it stands.
    assert send(29, "c", "south") == {"quiet_clinic"}
    assert send(29, "c", "south", revision=1, withdrawn=True) == set()
    with database.transaction() as connection:
        assert read_feed_status(connection).clock.day == 9


def test_drift_counts_each_visit_once_with_its_current_values(log, database, dialysis_model):
    def pulse(clinics=None):
        with database.transaction() as connection:
            drifts = read_drift(connection, clinics, dialysis_model, NEW_YEAR, len(PATIENTS))
        return next((d.sessions, d.values, d.mean) for d in drifts if d.name == "pulse")

    send_to_all(log, 0, temperature=36.5)
    send_to_all(log, 1, temperature=36.5, pulse=120)
    assert pulse() == (25, 25, 120)
    send_to_all(log, 2, {"clinic_id": "north"}, temperature=36.5, pulse=70)
    assert pulse() == pulse(["north"]) == (25, 25, 70)
    send_to_all(log, 3, {"withdrawn": True})
    assert pulse() == (0, 0, None)


# Each of 20 clinics has 20 visits a day, and each visit has two revisions. The last clinic has a
# wrong unit, and one more clinic closed long ago.
HISTORY = """
    INSERT INTO audit.{table} (patient_id, visit_id, seq, revision, time, clinic_id, measurements,
        out_of_range, outcome, rule, model_version, decided_at, method, withdrawn)
    SELECT patient, day, 3 * day + revision, revision,
        timestamptz '2021-01-01Z' - day * interval '1 day' + patient * interval '1 min',
        CASE WHEN day > 70 AND patient %% 20 = 0 THEN 'closed' ELSE (patient %% 20)::text END,
        '{{"pulse": 70}}', CASE WHEN patient %% 20 = 19 THEN '{{pulse}}'::text[] END,
        'no_change', 'posterior', 'm', now(), 2, false
    FROM generate_series(%s::int, %s::int) AS day, generate_series(1, 400) AS patient,
        unnest(ARRAY[{revisions}]) AS revision
"""
ROWS_READ = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint FROM pg_class
    WHERE relname ~ '^(decisions|revisions)'
"""


@pytest.mark.slow
def test_rows_read_do_not_grow_with_the_audit(log, database, dialysis_model):
    def rows_read_after_adding(first_day, last_day):
        for table, revisions in {"decisions": "0", "revisions": "1, 2"}.items():
            log.sql(HISTORY.format(table=table, revisions=revisions), first_day, last_day)
        log.sql("ANALYZE")
        with database.transaction() as connection:
            connection.execute(text("SET LOCAL max_parallel_workers_per_gather = 0"))
            counts = [connection.scalar(text(ROWS_READ))]
            assert "implausible_values" in [problem.kind for problem in read_problems(connection)]
            counts.append(connection.scalar(text(ROWS_READ)))
            read_drift(connection, None, dialysis_model, NEW_YEAR - timedelta(days=7), 200_000)
            counts.append(connection.scalar(text(ROWS_READ)))
        return counts[1] - counts[0], counts[2] - counts[1]

    small, large = rows_read_after_adding(0, 39), rows_read_after_adding(40, 159)
    for before, after in zip(small, large, strict=True):
        assert 0 < after < 1.2 * before
