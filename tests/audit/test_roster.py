"""The views `audit.roster` and `audit.overdue`, and the functions that write to them."""

import random
from datetime import UTC, date, datetime, timedelta

import msgspec
import pytest

from clinicwatch.audit.store import labels, roster
from clinicwatch.cli.merge import apply_merges
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.roster import Merge, RosterUpdate
from clinicwatch.model.directory import TrainedModel
from tests.console.audit_builder import AuditBuilder, day
from tests.log import visit
from tests.servers import sql


class Audit(AuditBuilder):
    def __init__(self, database, url, model):
        super().__init__(database, model)
        self.url = url

    def call(self, function, *arguments, **options):
        with self.database.transaction() as connection:
            return function(connection, *arguments, **options)

    def update(self, *updates):
        return self.call(roster.store_roster_updates, updates)

    def set_status(self, patient, status):
        self.call(roster.set_status, patient, status, "nurse", signed_in=True)

    def merge(self, old, new):
        apply_merges(self.database, [Merge(old, day(0), new)], "clerk")

    def roster(self, patient, columns="status"):
        [row] = sql(self.url, f"SELECT {columns} FROM audit.roster WHERE patient_id = %s", patient)
        return row if len(row) > 1 else row[0]

    def overdue(self, columns="patient_id"):
        rows = sql(self.url, f"SELECT {columns} FROM audit.overdue ORDER BY patient_id")
        return [row if len(row) > 1 else row[0] for row in rows]


@pytest.fixture
def audit(database, empty_database_url, dialysis_model):
    return Audit(database, empty_database_url, dialysis_model)


def with_profile(model, watch_limit=None, **changes):
    profile = msgspec.structs.replace(model.profile, **changes)
    settings = msgspec.structs.replace(model.settings, profile=profile, watch_limit=watch_limit)
    files = {name: content for name, content in model.files.items() if name != "model.json"}
    return TrainedModel.assemble(settings, files)


def undated(patient, **facts):
    return RosterUpdate(patient, datetime.now(UTC), basis="undated", **facts)


def expected_row(updates, visit_day):
    """Apply dated updates one by one in the order of time, as a clerk would."""
    name, clinic, status, died = None, "north", "active", False
    for update in sorted(updates, key=lambda update: update.time):
        name = update.name or name
        is_current = update.time >= day(visit_day)
        if update.clinic_id and is_current:
            clinic = update.clinic_id
        if update.status == "deceased" or update.alive:
            died = is_current and not update.alive
        if update.status not in (None, "deceased") and is_current:
            status = update.status
    return name, clinic, "deceased" if died else status


def random_update(rng, patient, number):
    status = rng.choice([None, "active", "away", "left", "deceased"])
    name, clinic = rng.choice([None, "Ada", "Bo"]), rng.choice([None, "east", "south"])
    alive = status != "deceased" and rng.random() < 0.3
    return RosterUpdate(patient, day(number), name, None, clinic, status, alive)


def send_shuffled_and_twice(audit, rng, updates):
    twice = rng.sample(updates * 2, 2 * len(updates))
    stored = sum(audit.update(*twice[start : start + 9]) for start in range(0, len(twice), 9))
    assert stored == len(set(updates))


def test_updates_in_any_order_and_twice_give_the_roster_of_those_in_order(audit):
    rng = random.Random(1)
    expected, updates = {}, []
    for patient in map(str, range(40)):
        own = [random_update(rng, patient, number) for number in rng.sample(range(10), 4)]
        visit_day = rng.randrange(10)
        audit.visit(patient, day(visit_day))
        expected[patient] = expected_row(own, visit_day)
        updates += own
    send_shuffled_and_twice(audit, rng, updates)
    rows = sql(audit.url, "SELECT patient_id, name, clinic_id, status FROM audit.roster")
    assert {row[0]: row[1:] for row in rows} == expected
    assert {row[3] for row in rows} == {"active", "away", "left", "deceased"}


def test_order_of_arrival_does_not_settle_updates_of_one_instant(audit):
    rng = random.Random(2)
    updates = [random_update(rng, str(number % 20), 1) for number in range(80)]
    for prefix in "ab":
        copies = [msgspec.structs.replace(u, patient_id=prefix + u.patient_id) for u in updates]
        send_shuffled_and_twice(audit, rng, copies)
    query = "SELECT name, clinic_id, status FROM audit.roster ORDER BY patient_id"
    rows = sql(audit.url, query)
    assert rows[:20] == rows[20:]


def test_patient_is_overdue_after_three_and_a_half_days_of_the_feed(audit):
    audit.visit("p", day(0), risk=0.65)
    audit.visit("other", day(3.5))
    assert audit.overdue() == []
    audit.visit("other", day(3.51))
    assert audit.overdue("patient_id, clinic_id, time, risk, due_at") == [
        ("p", "north", day(0), 0.65, day(3.5))
    ]


@pytest.mark.parametrize(
    ("changes", "due"),
    [
        ({"name": "sepsis", "overdue": None}, []),
        ({"name": "dialysis", "overdue": None}, [day(3.5)]),  # as earlier releases trained it
        ({"name": "dialysis", "overdue": 8.0}, [day(8)]),
        ({"name": "ward", "overdue": 12.0, "time_unit": "hours"}, [day(0.5)]),
    ],
)
def test_limit_comes_from_the_profile(database, empty_database_url, dialysis_model, changes, due):
    audit = Audit(database, empty_database_url, with_profile(dialysis_model, **changes))
    audit.visit("p", day(0))
    audit.visit("other", day(30))
    assert audit.overdue("due_at") == due


def test_overdue_says_who_was_on_the_watch_list(database, empty_database_url, dialysis_model):
    audit = Audit(database, empty_database_url, with_profile(dialysis_model, watch_limit=0.1))
    audit.visit("at the limit", day(0), risk=0.1)
    audit.visit("below it", day(0), risk=0.09)
    audit.visit("other", day(30))
    assert audit.overdue("on_watch_list") == [True, False]


def test_overdue_names_the_alert_that_stood_at_the_last_visit(audit):
    earlier = audit.alert("earlier", day(8))
    audit.visit("earlier", day(10))
    audit.alert("long ago", day(0))
    audit.visit("long ago", day(10))
    audit.insert("retractions", alert_id=audit.alert("retracted", day(10)), seq=1)
    audit.visit("other", day(30))
    assert audit.overdue("patient_id, alert_id") == [
        ("earlier", earlier),
        ("long ago", None),
        ("retracted", None),
    ]


@pytest.mark.parametrize("status", ["away", "left", "deceased"])
@pytest.mark.parametrize("source", ["dated", "undated", "staff"])
def test_status_takes_a_patient_off_the_list_until_a_newer_visit(audit, status, source):
    audit.visit("p", day(0))
    audit.visit("other", day(5))
    if source == "staff":
        audit.set_status("p", status)
    elif source == "dated":
        audit.update(RosterUpdate("p", day(4), status=status))
    else:
        audit.update(undated("p", status=status))
    audit.visit("p", day(1))  # It arrives late, and took place before the status.
    assert (audit.roster("p"), audit.overdue()) == (status, [])

    audit.visit("p", day(6))
    audit.visit("other", day(10))
    assert (audit.roster("p"), audit.overdue()) == ("active", ["p"])


def test_loading_an_undated_list_again_undoes_neither_a_visit_nor_staff(audit):
    audit.visit("back", day(0))
    for stored in (2, 0):
        listed = undated("back", status="away"), undated("ill", status="active", name="Ada")
        assert audit.update(*listed) == stored
        audit.visit("back", day(audit.seq["back"]))
        if stored:
            audit.set_status("ill", "away")
    assert [audit.roster("back"), audit.roster("ill")] == ["active", "away"]


def test_staff_can_correct_a_death_from_a_source_whose_clock_is_ahead(audit):
    audit.update(RosterUpdate("p", datetime.now(UTC) + timedelta(hours=9), status="deceased"))
    audit.set_status("p", "active")
    query = """
        SELECT roster.status, actor FROM audit.roster
        JOIN audit.roster_updates ON id = status_update_id
    """
    assert sql(audit.url, query) == [("active", "nurse")]


def test_visit_that_is_dated_ahead_does_not_prolong_anothers_status(audit):
    now = datetime.now(UTC)
    audit.visit("ahead", now + timedelta(hours=9))
    audit.set_status("p", "away")
    audit.update(undated("q", status="away"), undated("ahead", status="away"))
    for patient in "pq":
        audit.visit(patient, now + timedelta(hours=1))
    assert list(map(audit.roster, ["p", "q", "ahead"])) == ["active", "active", "away"]


def test_evaluation_credits_a_merged_ids_listing_to_its_patient(
    database, empty_database_url, dialysis_model
):
    audit = Audit(database, empty_database_url, with_profile(dialysis_model, watch_limit=0.1))
    audit.visit("old", day(0), risk=0.2)
    audit.insert("merged_ids", patient_id="old", merged_into="new")
    assert audit.call(labels.watch_listings).select("patient_id", "time").rows() == [
        ("new", day(0))
    ]


def test_withdrawing_the_newest_visit_moves_the_patient_back(log):
    north, south = {"clinic_id": "north"}, {"clinic_id": "south"}
    log.send([visit(1, more=north), visit(8, more=south), visit(9, patient="other")])
    assert log.sql("SELECT patient_id FROM audit.overdue") == []
    log.send([visit(8, more={"revision": 1, "withdrawn": True})])
    assert log.sql("SELECT patient_id, clinic_id FROM audit.overdue") == [("p", "north")]


def test_transfer_leaves_the_patient_overdue_at_the_clinic_of_the_last_visit(audit):
    audit.visit("p", day(0))
    audit.visit("other", day(5))
    audit.update(RosterUpdate("p", day(1), clinic_id="south"))
    assert audit.overdue("clinic_id, roster_clinic_id") == [("north", "south")]


def test_name_in_a_result_yields_to_the_register(audit):
    audit.update(RosterUpdate("p", day(2), "A TESTER", date(1950, 1, 2), basis="result"))
    assert audit.update(RosterUpdate("p", day(3), "A TESTER", basis="result")) == 0
    audit.update(RosterUpdate("p", day(1), "Ada Tester"))
    assert audit.roster("p", "name, birth_date") == ("Ada Tester", date(1950, 1, 2))


@pytest.mark.parametrize(
    ("status", "passed_on"), [("deceased", "deceased"), ("away", "away"), ("left", "active")]
)
def test_facts_of_a_merged_id_follow_it_unless_its_record_was_closed(audit, status, passed_on):
    audit.update(
        RosterUpdate("old", day(2), "Unknown Female", date(1950, 1, 2), status=status),
        RosterUpdate("new", day(1), "Ada Tester"),
    )
    audit.merge("old", "new")
    assert audit.roster("old", "merged_into") == "new"
    facts = audit.roster("new", "name, birth_date, status")
    assert facts == ("Ada Tester", date(1950, 1, 2), passed_on)
    assert audit.call(roster.find_by_name, "unknown") == ["new"]


def test_search_ignores_case_accents_order_and_punctuation(audit):
    names = {"1": "Zoë O'Tester-Müller", "2": "Zoe Other", "3": "試験 花子", "4": "???"}
    audit.update(*(RosterUpdate(patient, day(0), name) for patient, name in names.items()))
    searches = {
        "ZOE": ["1", "2"],
        "muller, z": ["1"],
        "otester": ["1"],
        "試験": ["3"],
        "zoe nobody": [],
        "') | !a:* \\ % \0": [],
        "%": [],
    }
    assert {typed: audit.call(roster.find_by_name, typed) for typed in searches} == searches


@pytest.mark.parametrize(("result_id", "revision"), [("", 0), ("", 6), ("OBX 1", 2**40)])
def test_staff_withdraw_one_positive_and_a_repeat_does_not_restore_it(audit, result_id, revision):
    tests = [Diagnosis("old", day(n), True, None, result_id and f"{n}", revision) for n in (0, 1)]
    audit.call(labels.store_diagnoses, tests)
    audit.merge("old", "p")
    withdrawals = [
        audit.call(labels.withdraw_positive, "p", time, "nurse", signed_in=True)
        for time in (day(0), day(0), day(5))
    ]
    assert withdrawals == [True, False, False]
    audit.call(labels.store_diagnoses, tests)
    assert sql(audit.url, "SELECT patient_id, time FROM audit.positives") == [("p", day(1))]
    assert sql(audit.url, "SELECT actor FROM audit.test_results WHERE NOT positive") == [("nurse",)]


def test_positive_over_a_year_before_the_first_visit_is_implausible(audit):
    audit.visit("p", day(0))
    tests = [("p", day(-3650)), ("p", day(-30)), ("no visits", day(-3650))]
    audit.call(labels.store_diagnoses, [Diagnosis(*test, True) for test in tests])
    found = audit.call(labels.implausible_positives, ["p", "no visits"])
    assert found == [("p", day(-3650), day(0))]
