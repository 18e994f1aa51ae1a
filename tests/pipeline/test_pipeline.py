"""The commit protocol on real Postgres, with the test in the place of Kafka."""

import json
import random
from datetime import timedelta

import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store.incidence import store_incidence
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.log import Log, differences, visit
from tests.rig import audited, undisturbed
from tests.servers import sql


@pytest.mark.parametrize("together", [True, False])
def test_resent_visit_is_counted_and_nothing_else(log, together):
    respelt = visit(1, temp="36.50", pulse=None).replace(b"08:00:00Z", b"03:00:00-05:00")
    values = [visit(1), visit(1), respelt]
    results = [log.send(values)] if together else [log.send([value]) for value in values]
    assert sum(result.repeats for result in results) == 2
    assert log.column("visit_id") == ["v1"]
    assert log.column("cause", "dead_letters") == []


@pytest.mark.parametrize("together", [True, False])
def test_known_visit_with_other_content_is_a_dead_letter(log, together):
    other, moved = visit(1, temperature=39.0), visit(2, "v1")
    values = [visit(1), other, other, moved, visit(1), visit(1, patient="q")]
    for batch in [values] if together else [[value] for value in values]:
        log.send(batch)
    assert log.column("measurements") == [{"temperature": 36.5}] * 2
    assert log.column("value", "dead_letters") == [other, other, moved]
    assert set(log.column("cause", "dead_letters")) == {"conflict"}


def test_implausible_value_is_missing_and_noted(log):
    log.send([visit(1, temperature=98.6, pulse=70), visit(1, patient="q", pulse=70)])
    assert log.column("out_of_range") == [["temperature"], None]
    assert log.column("measurements")[0] == {"temperature": 98.6, "pulse": 70}
    assert len(set(log.column("risk"))) == 1


def test_two_visits_at_one_instant_are_both_used(log):
    log.send([visit(1, "a"), visit(1, "b", temperature=38.0)])
    assert log.column("risk IS NOT NULL") == [True, True]


def test_awkward_text_and_numbers_survive_the_audit(log, database):
    names = ['"', "\\", "\\.", "NULL", "a,b\r\n{c}", "'); DROP TABLE x; --", " ", "%s :x", "患者🙂"]
    for day, weight in enumerate([1e308, -0.0, 5e-324, 70.1, -1e308], 1):
        log.store = MemoryStore()
        values = [visit(day, f"{name}{day}", name, weight=weight) for name in names]
        assert log.send(values).caught_up == (len(names) if day > 1 else 0)
        assert log.send(values).repeats == len(names)
    assert log.column("patient_id") == names * 5
    assert differences(database) == []


def test_evicted_worker_cannot_commit(log):
    log.send([visit(1)])
    log.offset = 0
    with pytest.raises(ConflictError):
        log.send([visit(2), b"garbage"])
    assert log.column("visit_id") == ["v1"]
    assert log.column("cause", "dead_letters") == []


def test_second_owner_of_a_patient_cannot_commit_over_the_first(log, database, monkeypatch):
    rival = Log(Engine(log.pipeline.engine.model), database, log.url)
    step = rival.pipeline.engine.step
    monkeypatch.setattr(
        rival.pipeline.engine, "step", lambda *args: log.send([visit(1)]) and step(*args)
    )
    with pytest.raises(ConflictError):
        rival.send([visit(2)])
    assert rival.store.get(["p"]) == [None]
    assert log.column("visit_id") == ["v1"]


@pytest.mark.slow
def test_current_states_need_no_history_and_batch_size_changes_nothing(log, feed, dialysis_engine):
    results = [log.send(part) for part in feed.visits.iter_slices(777)]
    assert sum(result.caught_up for result in results) == 0
    assert audited(log.url) == undisturbed(dialysis_engine, feed.visits)[0]


@pytest.mark.slow
@pytest.mark.parametrize("store", ["lost", "behind", "garbled", "another audit's"])
def test_decisions_do_not_depend_on_the_store(log, feed, dialysis_engine, store):
    first, second, third = feed.visits.iter_slices(len(feed.visits) // 3 + 1)
    log.send(first)
    patients = first["patient_id"].unique().to_list()
    early = log.store.get(patients)
    if store == "another audit's":
        # The same patients at the same seq, but with other measurements.
        warmer = pl.col("measurements").struct.with_fields(pl.field("temperature") + 1)
        log.send(second.with_columns(warmer))
        foreign = log.store.get(patients)
        sql(log.url, "SELECT audit.erase_patient(p, 'test') FROM unnest(%s::text[]) p", patients)
        log.send(first)
    log.send(second)
    match store:
        case "lost":
            log.store = MemoryStore()
        case "behind":
            log.store.put(patients, early)
        case "garbled":
            log.store.put(patients, [each[::-1] for each in early])
        case _:
            log.store.put(patients, foreign)
    assert log.send(third).caught_up >= len(patients) - 5
    assert audited(log.url) == undisturbed(dialysis_engine, feed.visits)[0]


@pytest.mark.slow
def test_new_model_keeps_history_and_mutes_and_is_silent_about_the_past(log, feed, database):
    past = simulate(patients=1200, days=120, seed=9)
    model = train(past.visits, load_profile("dialysis"), past.positives).model
    alerts = undisturbed(log.pipeline.engine, feed.visits)[1].values()
    times = sorted(alert["time"] for alert in alerts if not alert["limits"])
    cut = times[len(times) // 2]
    is_before = pl.col("time") <= pl.lit(cut).str.to_datetime(time_zone="UTC")
    before, after = feed.visits.filter(is_before), feed.visits.filter(~is_before)
    mutes = {
        each.patient_id: each.window_end
        for each in log.send(before).batch.result.alerts
        if not each.limits
    }

    log.pipeline = Pipeline(Engine(model, "threshold"), database)
    batch = log.send(after).batch.result

    assert {each.visit_id for each in batch.alerts} <= set(after["visit_id"])
    still_muted = [
        row
        for row in batch.decisions.iter_rows(named=True)
        if row["time"] < mutes.get(row["patient_id"], row["time"])
    ]
    assert still_muted
    assert all(row["muted_until"] >= mutes[row["patient_id"]] for row in still_muted)
    alerting = {each.visit_id for each in batch.alerts if not each.limits}
    assert {row["visit_id"] for row in still_muted if row["fires"]} - alerting
    # The risks are those of the new model over the whole history, not of a fresh start.
    whole = {row[2]: row[5] for row in undisturbed(Engine(model), feed.visits)[0]}
    assert batch.decisions["risk"].to_list() == [whole[each] for each in after["visit_id"]]
    assert differences(database) == []


@pytest.mark.slow
def test_loaded_incidence_sets_the_hazard_and_a_revision_leaves_the_past_alone(log, feed, database):
    def load(incidence):
        with database.transaction() as connection:
            store_incidence(connection, incidence)
        log.pipeline.refresh_incidence()

    early = feed.visits.filter(pl.col("time") < pl.min("time") + timedelta(days=60))
    load(feed.incidence)
    log.send(early)
    engine = log.pipeline.engine
    assert audited(log.url) == undisturbed(engine, early, Incidence(feed.incidence))[0]
    assert audited(log.url) != undisturbed(engine, early)[0]

    load(feed.incidence.with_columns(pl.col("cases") * 3))
    log.store = MemoryStore()
    log.send(feed.visits.slice(len(early)))
    assert differences(database) == []


@pytest.mark.slow
def test_absurd_but_valid_visits_stop_nothing_and_can_be_recomputed(log, database):
    model = log.pipeline.engine.model
    eager = {name: replace(rule, high_risk=1e-4) for name, rule in model.settings.rules.items()}
    model = TrainedModel.assemble(
        replace(model.settings, rules=eager), {CLASSIFIER: model.files[CLASSIFIER]}
    )
    log.pipeline = Pipeline(Engine(model), database)
    rng, names = random.Random(0), list(model.profile.measurements)
    years = ["1900-01-02", "1969-12-25", "1970-01-01", "2021-01-01", "2021-01-02"]
    numbers = [0, 1e-320, -1e308, 1e308, 3, 37, 43, 100, 250, None]

    def absurd(number):
        time = f"{rng.choice(years)}T00:00:00.00000{rng.randrange(2)}Z"
        values = {name: rng.choice(numbers) for name in rng.sample(names, rng.randrange(16))}
        ids = {"visit_id": str(number), "patient_id": str(rng.randrange(150))}
        return json.dumps({**ids, "time": time, "measurements": values}).encode()

    for start in range(0, 1500, 100):
        log.send([absurd(number) for number in range(start, start + 100)])
    assert len(log.column("seq")) == 1500
    assert {"late", "alert"} < set(log.column("outcome"))
    assert differences(database) == []
