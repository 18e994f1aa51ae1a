"""What `audit.timeline` and the patient's page say of a visit whose alert came or went later."""

import pytest

from clinicwatch.console.access import Access
from tests.console.audit_builder import AuditBuilder, day
from tests.console.client import running_console
from tests.log import visit
from tests.servers import sql

LATER = "On later information, the limit rule raised an alert at this visit."
RETRACTED = "The limit rule raised an alert. A correction has retracted it."


def revise(log, revision, systolic):
    """Send a version of the fifth visit, and return what the timeline then says of it."""
    log.send([visit(5, more={"revision": revision}, systolic=systolic)])
    return log.column("why", "timeline", "seq")[-1]


@pytest.fixture
def log(log):
    log.send([visit(number, systolic=130) for number in range(1, 5)])
    return log


def test_alert_of_a_revision_replaces_the_first_explanation_until_it_is_retracted(log):
    first = revise(log, 0, 130)
    assert "did not fire" in first
    assert revise(log, 1, 60) == LATER
    assert revise(log, 2, 130) == first


def test_retracted_alert_is_named_beside_the_one_that_follows_it(log):
    assert revise(log, 0, 60) == "The limit rule raised an alert."
    assert revise(log, 1, 130) == RETRACTED
    assert revise(log, 2, 250) == f"{RETRACTED} {LATER}"


@pytest.mark.parametrize("outcome", ["no_change", "screened_out", "warming_up", "muted", "late"])
def test_alert_that_a_late_visit_raises_is_shown_at_its_own_visit(
    outcome, database, empty_database_url, dialysis_model
):
    audit = AuditBuilder(database, dialysis_model)
    newer = audit.visit("p", day(2), outcome=outcome)
    alert = audit.alert("p", day(1), visit_id=newer["visit_id"], seq=2, rule="limit")
    with running_console(empty_database_url, Access.of("127.0.0.1")) as console:

        def decisions_on_page():
            return console.get("/patient", id="p").words.partition("Risk Decision")[2]

        assert sql(empty_database_url, "SELECT why FROM audit.timeline WHERE seq = 1") == [(LATER,)]
        assert "Alert raised Tue 2 Mar" in decisions_on_page()
        assert "40% Alert raised at another visit" in decisions_on_page()
        audit.insert("retractions", alert_id=alert, seq=3)
        assert "Alert retracted Tue 2 Mar" in decisions_on_page()
