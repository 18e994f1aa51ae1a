"""The product and the reference model turn random feeds into the same versions of visits.

The model knows nothing of batches, so this also shows that the cut into batches changes nothing.
"""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from random import Random
from types import SimpleNamespace

import polars as pl
import pytest

from clinicwatch.engine.versions.deduplicate import deduplicate
from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile
from tests.reference.versions import Observation, Patient, Version, numbers, still_current

PROFILE = load_profile("dialysis")
VISIT_TIMES = [datetime(2021, 1, day, 8, tzinfo=UTC) for day in (4, 6)]
OBSERVATION_TIMES = [datetime(2021, 1, day, 9, tzinfo=UTC) for day in (4, 6, 8)]
NO_TIME = datetime(1900, 1, 1, tzinfo=UTC)  # what is stored for a withdrawal that gives none
# There are few choices of everything, so that messages often collide.
VALUES = {"temperature": [36.5, 36.5, 37.5, "warm"], "pulse": [70.0, 80.0], "albumin": [3.5, "low"]}
CASES = {
    "visit: new",
    "visit: repeat",
    "visit: same revision with other content",
    "visit: lower revision",
    "visit: withdrawal before the visit",
    "visit: withdrawal",
    "visit: back after a withdrawal",
    "visit: unreadable value",
    "visit: revises one made of observations",
    "visit: lower revision after observations",
    "observations: new",
    "observations: presumed to replace another time",
    "observations: change a visit that its source revised",
    "observations: at the instant of a withdrawn visit",
    "observations: back to an earlier value of one revision",
    "observations: repeat",
    "observations: replaced on arrival",
    "observations: correct an equal revision",
    "observations: move in time",
    "observations: series under one id",
    "observations: join a visit of another id",
    "observations: second visit at one instant",
    "observations: take over a visit sent whole",
    "observations: withdraw their visit",
    "observations: revise two visits",
    "observations: unreadable value",
}


@dataclass
class Feed:
    """Batches of encoded messages, and what the model made of them."""

    patients: dict[str, Patient]
    batches: list[list[bytes]] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)  # by offset
    sources: list[tuple[int, str]] = field(default_factory=list)  # each version's offset, patient
    cases: Counter = field(default_factory=Counter)

    def send(self, patient_id, message, observations=()):
        patient = self.patients[patient_id]
        before = Patient(versions=[*patient.versions], observations=[*patient.observations])
        outcome = patient.receive(message, observations)
        added = len(patient.versions) - len(before.versions)
        self.sources += [(len(self.outcomes), patient_id)] * added
        self.outcomes.append(outcome)
        self.batches[-1].append(encode(patient_id, message, observations))
        if observations:
            cases = observation_cases(before, patient, message, outcome)
        else:
            cases = visit_cases(before, patient, message, outcome)
        self.cases.update(case for case, is_reached in cases.items() if is_reached)

    def conflicts(self):
        return [offset for offset, outcome in enumerate(self.outcomes) if outcome == "conflict"]

    def versions(self):
        """Return every stored version in order, with its message's offset and its patient."""
        remaining = {name: iter(patient.versions) for name, patient in self.patients.items()}
        return [(offset, name, next(remaining[name])) for offset, name in self.sources]

    def observations(self):
        return {name: p.observations for name, p in self.patients.items() if p.observations}


def random_feed(seed, patients, messages, batch_size, revise_on_conflict=False, observed=0.7):
    """Return a feed in which a share `observed` of the messages carry observations."""
    random = Random(seed)
    feed = Feed({f"p{number}": Patient(revise_on_conflict) for number in range(patients)})
    feed.batches.append([])
    for patient_id in feed.patients:
        for suffix in "ab":
            time = random.choice(OBSERVATION_TIMES[:2])
            feed.send(patient_id, Version(derived_id(time, suffix), time, random_values(random)))

    sent = []
    for _ in range(messages):
        patient_id = random.choice(list(feed.patients))
        if sent and random.random() < 0.15:
            sent.append(random.choice(sent))
        elif sent and len(sent[-1]) == 3 and random.random() < 0.1:
            # The last observations are corrected under the same revisions, and then put back.
            patient_id, message, observations = sent[-1]
            observations = [replace(o, corrects=True) for o in observations]
            emptied = [replace(o, values={}) for o in observations]
            feed.send(patient_id, replace(message, values={}), emptied)
            sent.append((patient_id, message, observations))
        elif random.random() < observed:
            sent.append((patient_id, *random_observations(random)))
        else:
            sent.append((patient_id, random_version(random, feed.patients[patient_id])))
        if feed.batches[-1] and random.random() < 1 / batch_size:
            feed.batches.append([])
        feed.send(*sent[-1])
    return feed


def derived_id(time, suffix):
    return f"{time:%Y%m%dT%H%M%SZ}-{suffix}"


def random_values(random):
    names = random.sample(list(VALUES), random.choice([1, 1, 2]))
    return {name: random.choice(VALUES[name]) for name in names}


def random_place(random):
    return random.choice([None, "c1", "c1", "c2"]), random.choice([None, "r1", "r1"])


def random_version(random, patient):
    visit_id, time = random.choice("uv"), random.choice(VISIT_TIMES)
    if patient.observations and random.random() < 0.3:
        observation = random.choice(patient.observations)
        if patient.versions_of(observation.visit_id):
            visit_id, time = observation.visit_id, observation.time
    revision = random.randrange(4)
    if random.random() < 0.15:
        return Version(visit_id, NO_TIME, {}, revision=revision, withdrawn=True)
    values, place = random_values(random), random_place(random)
    return Version(visit_id, time, values, *place, revision, withdrawn=random.random() < 0.1)


def random_observations(random):
    time, values = random.choice(OBSERVATION_TIMES), random_values(random)
    observations = []
    for observation_id in random.sample("wxyz", random.choice([1, 1, 2])):
        share = {name: value for name, value in values.items() if random.random() < 0.8}
        corrects = random.random() < 0.5
        observation = Observation(observation_id, random.randrange(4), time, share, corrects)
        observations.append(replace(observation, exact=observation_id == "z"))
    values = {name: value for o in observations for name, value in o.values.items()}
    visit_id = random.choice([derived_id(time, "a"), derived_id(time, "b"), "any-time"])
    return Version(visit_id, time, values, *random_place(random)), observations


def encode(patient_id, message, observations):
    fields = {"patient_id": patient_id, "visit_id": message.visit_id}
    fields |= {"revision": message.revision, "withdrawn": message.withdrawn}
    fields |= {"clinic_id": message.clinic, "region": message.region}
    if message.time != NO_TIME:
        fields |= {"time": message.time.isoformat(), "measurements": message.values}
    if observations:
        fields["results"] = {
            o.id: {"revision": o.revision, "corrects": o.corrects, "measurements": list(o.values)}
            | {"exact": o.exact}
            for o in observations
        }
    return json.dumps(fields).encode()


def visit_cases(before, after, message, outcome):
    """Return whether a message without observations reached each kind of case."""
    old, is_new = before.highest(message.visit_id), outcome == "new"
    is_lower = old and message.revision < old.revision
    is_higher = old and message.revision > old.revision
    was_renumbered = is_new and after.versions[-1].source_revision != message.revision
    is_observed = any(o.visit_id == message.visit_id for o in before.observations)
    return {
        "visit: new": is_new,
        "visit: repeat": outcome == "repeat",
        "visit: same revision with other content": outcome == "conflict" or was_renumbered,
        "visit: lower revision": is_new and is_lower and not was_renumbered,
        "visit: withdrawal before the visit": message.withdrawn and not old,
        "visit: withdrawal": is_higher and message.withdrawn,
        "visit: back after a withdrawal": is_higher and old.withdrawn and not message.withdrawn,
        "visit: unreadable value": is_new and numbers(message.values) != message.values,
        "visit: revises one made of observations": is_higher and is_observed,
        "visit: lower revision after observations": (
            is_new and message.revision < after.versions[-1].revision < (old.revision if old else 0)
        ),
    }


def observation_cases(before, after, message, outcome):
    """Return whether a message with observations reached each kind of case."""
    unseen = after.observations[len(before.observations) :]
    if not unseen:
        return {"observations: repeat": True}
    new, stored = unseen[0], after.versions[len(before.versions) :]
    current = [o for o in still_current(after.observations) if o.id == new.id]
    previous = [o for o in still_current(before.observations) if o.id == new.id]
    replaced = [o for o in previous if o not in current]
    neighbours = {o.visit_id for o in before.observations if o.time == new.time}
    joins, existed = new.visit_id in neighbours, before.highest(new.visit_id)
    return {
        "observations: new": outcome == "new",
        "observations: presumed to replace another time": any(v.presumed for v in stored),
        "observations: change a visit that its source revised": (
            stored and existed and existed.source_revision
        ),
        "observations: at the instant of a withdrawn visit": (
            stored and any(map(before.is_withdrawn_by_source, neighbours))
        ),
        "observations: back to an earlier value of one revision": any(
            (o.id, o.revision, o.time, o.values) == (new.id, new.revision, new.time, new.values)
            for o in before.observations
        ),
        "observations: replaced on arrival": new not in current,
        "observations: correct an equal revision": new.revision in [o.revision for o in replaced],
        "observations: move in time": any(o.time != new.time for o in replaced),
        "observations: series under one id": len({o.time for o in current}) > 1,
        "observations: join a visit of another id": joins and new.visit_id != message.visit_id,
        "observations: second visit at one instant": neighbours and not joins and not existed,
        "observations: take over a visit sent whole": existed and not joins,
        "observations: withdraw their visit": any(v.withdrawn for v in stored),
        "observations: revise two visits": len(stored) > 1,
        "observations: unreadable value": any(numbers(v.values) != v.values for v in stored),
    }


def as_version(visit_id, time, measurements, unreadable, *other_fields):
    values = {name: value for name, value in measurements.items() if value is not None}
    return Version(visit_id, time, values | json.loads(unreadable or "{}"), *other_fields)


VERSION_COLUMNS = (
    *("visit_id", "time", "measurements", "unreadable"),
    *("clinic_id", "region", "revision", "withdrawn", "source_revision", "presumed"),
)


def assert_deduplicate_agrees(feed, revise_on_conflict):
    """Give the batches to `deduplicate`, with a frame and a list in place of the audit."""
    audited, audited_observations = None, []
    conflicts, repeats, first_offset = [], 0, 0
    for batch in feed.batches:
        records = [
            SimpleNamespace(partition=0, offset=offset, key=b"k", value=value, headers=())
            for offset, value in enumerate(batch, first_offset)
        ]
        first_offset += len(batch)
        decoded = codec.decode(records, PROFILE)
        assert not decoded.dead_letters
        new, observations, refused, repeated, _ = deduplicate(
            decoded.visits,
            audited,
            audited_observations,
            PROFILE,
            revise_on_conflict=revise_on_conflict,
        )
        audited = new if audited is None else pl.concat([audited, new], how="diagonal")
        audited_observations += observations
        conflicts += refused["kafka_offset"].to_list()
        repeats += repeated

    rows = audited.select("kafka_offset", "patient_id", *VERSION_COLUMNS).rows()
    assert [(offset, name, as_version(*row)) for offset, name, *row in rows] == feed.versions()
    is_first = audited.select(pl.struct("patient_id", "visit_id").is_first_distinct()).to_series()
    assert audited["is_first"].to_list() == is_first.to_list()
    by_patient = defaultdict(list)
    for patient_id, name, revision, micros, values, visit_id, corrects, *_ in audited_observations:
        time = codec.from_micros(micros)
        by_patient[patient_id].append(Observation(name, revision, time, values, corrects, visit_id))
    assert by_patient == feed.observations()
    assert (conflicts, repeats) == (feed.conflicts(), feed.outcomes.count("repeat"))


@pytest.mark.parametrize("revise_on_conflict", [False, True])
@pytest.mark.parametrize(("seed", "batch_size"), [(0, 30), (1, 100), (2, 10_000)])
def test_deduplicate_agrees_with_the_model(seed, batch_size, revise_on_conflict):
    feed = random_feed(seed, 40, 1000, batch_size, revise_on_conflict)
    assert set(feed.cases) == CASES
    assert_deduplicate_agrees(feed, revise_on_conflict)


def test_deduplicate_agrees_with_the_model_one_message_at_a_time():
    assert_deduplicate_agrees(random_feed(3, 3, 80, batch_size=1), revise_on_conflict=False)


@pytest.mark.parametrize("revise_on_conflict", [False, True])
def test_deduplicate_agrees_with_the_model_on_batches_without_observations(revise_on_conflict):
    """Such batches take shortcuts for their new visits and exact repeats."""
    feed = random_feed(4, 40, 500, 20, revise_on_conflict, observed=0)

    assert set(feed.cases) == {case for case in CASES if "observations" not in case}
    assert_deduplicate_agrees(feed, revise_on_conflict)


def test_pipeline_audits_what_the_model_stores(log):
    """Batches are small beside the number of patients, so most of what matters must be fetched."""
    feed = random_feed(5, 20, 500, batch_size=25, observed=0.6)
    assert set(feed.cases) == CASES
    repeats = sum(log.send(batch).repeats for batch in feed.batches)

    columns = ", ".join(VERSION_COLUMNS).replace("unreadable", "unreadable::text")
    rows = log.sql(
        f"SELECT kafka_offset, patient_id, {columns} FROM audit.versions ORDER BY 1, seq"
    )
    assert [(offset, name, as_version(*row)) for offset, name, *row in rows] == feed.versions()
    by_patient = defaultdict(list)
    for patient_id, *fields in log.sql(
        "SELECT patient_id, result_id, revision, time, measurements, corrects, visit_id"
        " FROM audit.results ORDER BY id"
    ):
        by_patient[patient_id].append(Observation(*fields))
    assert by_patient == feed.observations()
    conflicts = log.column("kafka_offset", "dead_letters")
    assert (conflicts, repeats) == (feed.conflicts(), feed.outcomes.count("repeat"))

    histories = [(name, v) for name, patient in feed.patients.items() for v in patient.history()]
    current = log.sql("SELECT patient_id, visit_id, revision FROM audit.record")
    assert sorted(current) == sorted((name, v.visit_id, v.revision) for name, v in histories)
