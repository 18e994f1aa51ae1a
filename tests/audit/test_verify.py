import json

import pytest

from clinicwatch.audit.integrity.verify import verify
from tests.rig import run
from tests.servers import sql


def tamper(url, statement, *parameters):
    for table in ("decisions", "alerts", "model_files"):
        sql(url, f"ALTER TABLE audit.{table} DISABLE TRIGGER append_only")
    sql(url, statement, *parameters)


@pytest.fixture
def alerted(url):
    return sql(url, "SELECT patient_id, visit_id FROM audit.alerts ORDER BY time LIMIT 1")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "column"),
    [
        ("UPDATE audit.decisions SET risk = risk * 1.001", "risk"),
        ("UPDATE audit.decisions SET outcome = 'no_change'", "outcome"),
        ("UPDATE audit.decisions SET onset = onset + '1 day'", "onset"),
        ("""UPDATE audit.decisions SET measurements = '{"temperature": 35}'""", "risk"),
        ("UPDATE audit.decisions SET rule = 'hunch'", "model_version"),
        ("UPDATE audit.alerts SET reasons = '[]'", "alerts.reasons"),
        ("UPDATE audit.alerts SET published = true", "alerts.published"),
        ("UPDATE audit.decisions SET incidence = 0.01", "hazard"),
        ("UPDATE audit.decisions SET method = 9", "model_version"),
        ("INSERT INTO audit.retractions SELECT alert_id, seq FROM audit.alerts", "retractions.seq"),
        (
            "INSERT INTO audit.publications SELECT alert_id, seq FROM audit.alerts",
            "publications.seq",
        ),
        ("UPDATE audit.decisions SET usual = '{x}'", "usual"),
        ("DELETE FROM audit.alerts", "alerts"),
        ("DELETE FROM audit.decisions", "alerts"),
    ],
)
def test_altered_row_is_named(url, database, alerted, change, column):
    tamper(url, f"{change} WHERE patient_id = %s AND visit_id = %s", *alerted)
    differences = list(verify(database, lambda checked: None))
    assert (*alerted, column) in [difference[:3] for difference in differences]
    assert {difference.patient_id for difference in differences} == {alerted[0]}


def test_altered_model_is_named(url, database, alerted):
    tamper(url, "UPDATE audit.model_files SET content = content || ' '::bytea")
    differences = list(verify(database, lambda checked: None, alerted[0]))
    assert {difference.column for difference in differences} == {"model_version"}


@pytest.mark.slow
def test_command_exits_1_only_when_something_differs(url, alerted, feed):
    assert f"{len(feed.visits):,} decisions; 0 differ" in run("verify", "--database", url).stderr
    tamper(
        url, "UPDATE audit.decisions SET risk = 1 WHERE (patient_id, visit_id) = (%s, %s)", *alerted
    )
    difference = json.loads(run("verify", "--database", url, status=1).stdout)
    assert (difference["visit_id"], difference["audited"]) == (alerted[1], 1)
