"""The command `tune`, and the watch limit that `train` sets."""

import json
import re
import shutil
import tarfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace
from scipy.special import expit

from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.alert_counts import count_alerts
from clinicwatch.offline.cohort.labels import label_cohort
from clinicwatch.offline.cohort.watch_flags import watch_flags
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.operating_points import counts_of
from clinicwatch.offline.training.retune import retune
from clinicwatch.offline.training.train import train
from clinicwatch.pipeline import Pipeline
from tests.cli.conftest import run  # noqa: F401 (a fixture)
from tests.engine import examples
from tests.log import Log, differences, visit

DIALYSIS = load_profile("dialysis")
RELEASES = sorted((Path(__file__).parents[1] / "released").glob("*.tar.xz"))


@pytest.fixture(scope="module")
def cohort():
    return simulate(300, 90, seed=4)


@pytest.fixture(scope="module")
def trained(cohort):
    return train(cohort.visits, DIALYSIS, cohort.positives)


@pytest.fixture
def tune(request, trained, tmp_path):
    """A function that runs `tune` from the folder "old" to the folder "new"."""
    trained.model.save(tmp_path / "old")

    def tune(*options, out="new", code=0):
        command = request.getfixturevalue("run")
        return command("tune", tmp_path / "old", "--out", tmp_path / out, *options, code=code)

    return tune


def flags_by_hand(visits, risks, limit):
    """Return the visits at or over the limit that come a week or more after the last such flag."""
    last, flags = {}, []
    for row, risk in zip(visits.iter_rows(named=True), risks, strict=True):
        patient, time = row["patient_id"], row["time"]
        if risk >= limit and (patient not in last or time - last[patient] >= timedelta(days=7)):
            last[patient] = time
            flags.append({"patient_id": patient, "visit_id": row["visit_id"]})
    return pl.DataFrame(flags)


def test_patient_counts_once_a_window_however_the_risk_moves():
    visits = examples.visits([37] * 6, days=[0, 1, 7.9, 8, 9, 30]).with_columns(label=0)
    other = examples.visits([37], days=[31], patient="q").with_columns(label=0)
    cohort = label_cohort(pl.concat([visits, other]), examples.PROFILE)
    is_listed = np.array([True, False, True, True, True, True, True])
    assert watch_flags(cohort, is_listed).tolist() == [0, 3, 5, 6]


@pytest.mark.slow
def test_no_limit_well_within_the_budget_flags_more_episodes_before_the_test(cohort, trained):
    visits, risks = trained.sample.cohort.visits, expit(trained.sample.score)

    def counts(limit):
        flags = flags_by_hand(visits, risks, limit)
        return count_alerts(flags, visits, DIALYSIS, cohort.positives)

    limit, points = trained.model.settings.watch_limit, trained.operating_points
    chosen = counts(limit)
    assert chosen == counts_of(points.watch, limit)
    assert 0 < points.rate(chosen) <= 0.5
    others = [counts(other) for other in np.quantile(risks, [0.97, 0.99, 0.993, 0.996, 0.999])]
    within = [other.caught_before_test for other in others if points.rate(other) < 0.4]
    assert 0 < max(within) <= chosen.caught_before_test


@pytest.mark.slow
def test_tuned_model_has_the_settings_that_training_with_those_budgets_gives(
    cohort, trained, tune, tmp_path
):
    output = tune("--alert-budget", 1, "--watch-budget", 3).out
    tuned = TrainedModel.load(tmp_path / "new")
    profile = replace(DIALYSIS, watch_budget=3)
    anew = train(cohort.visits, profile, cohort.positives, alert_budget=1)
    # The paper's rule takes one threshold from the goal of training, and so may differ.
    rules = tuned.settings.rules | {"paper": anew.model.settings.rules["paper"]}
    assert replace(tuned.settings, rules=rules) == anew.model.settings != trained.model.settings
    assert tuned.files["classifier.ubj"] == trained.model.files["classifier.ubj"]

    counts = anew.validation[tuned.settings.adopted]
    weekly = 100 * counts.alerts / (anew.sample.cohort.patient_days.sum() / 7)
    assert tuned.version in output
    assert "alerts a week for 100 patients" in output
    assert re.search(rf"\nalerts +{weekly:.2f} +{counts.caught / counts.episodes:.0%}", output)
    assert "\nwatch list, was " in output


@pytest.mark.slow
def test_urgent_limits_replace_both_sides_and_change_nothing_else(trained, tune, tmp_path):
    output = tune("--urgent", "Temp=:38.5", "--urgent", "diastolic=30:inf", "--urgent", "pulse=:")
    settings = TrainedModel.load(tmp_path / "new").settings
    limits = {name: item.urgent for name, item in settings.profile.measurements.items()}
    assert limits["temperature"] == (None, 38.5)
    assert limits["diastolic"] == (30, None)
    assert limits["pulse"] == (None, None)
    assert limits["systolic"] == (70, 240)
    assert replace(settings, profile=trained.model.profile) == trained.model.settings
    assert "temperature is urgent at 38.5 °C or more. It was urgent at 35 °C or less" in output.out
    assert "temperature no longer has a low limit" in output.err
    assert "would be urgent" not in output.err
    assert "average oxygen in training" in tune("--urgent", "oxygen=:88").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "give --alert-budget"),
        ("--alert-budget 0", "must be a number above 0"),
        ("--watch-budget nan", "must be a number above 0"),
        ("--urgent pulse=40", "NAME=LOW:HIGH"),
        ("--urgent pulse=nan:130", "NAME=LOW:HIGH"),
        ("--urgent pulse=inf:", "NAME=LOW:HIGH"),
        ("--urgent pulse=130:40", "must be below"),
        ("--urgent plse=40:130", "no measurement 'plse'; it has temperature, pulse"),
        ("--urgent temperature=:100.4", "30 to 43 °C; check the unit"),
        ("--urgent pulse=40: --urgent hr=:130", "names pulse twice"),
    ],
)
def test_mistake_is_named_and_nothing_is_written(tune, tmp_path, options, cause):
    assert cause in " ".join(tune(*options.split(), code=2).err.split())
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--alert-budget", "--watch-budget"])
def test_budget_that_catches_nothing_is_refused_with_one_that_does(tune, option):
    refusal = " ".join(tune(option, 1e-6, code=2).err.split())
    tune(option, re.search(r"give (\S+) or more", refusal)[1])


@pytest.mark.slow
def test_only_another_version_of_the_same_trees_is_replaced(trained, tune, tmp_path):
    assert "held version" not in tune("--watch-budget", 1).err
    assert "were not carried over" in " ".join(tune("--watch-budget", 2).err.split())
    assert TrainedModel.load(tmp_path / "new").profile.watch_budget == 2
    assert "has those settings already" in tune("--watch-budget", 0.5).out

    examples.model().save(tmp_path / "other")
    (tmp_path / "file").touch()
    for out, cause in {"other": "other trees", "new/../old": "go back", "file": "a file"}.items():
        assert cause in " ".join(tune("--watch-budget", 1, out=out, code=2).err.split())
    assert TrainedModel.load(tmp_path / "other").version == examples.model().version
    assert TrainedModel.load(tmp_path / "old").version == trained.model.version


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_model_takes_urgent_limits_but_no_budget(release, tune, tmp_path):
    shutil.rmtree(tmp_path / "old")
    (tmp_path / "old").mkdir()
    with tarfile.open(release) as archive:
        for member in archive:
            if Path(member.name).parent.name == "model":
                content = archive.extractfile(member).read()
                (tmp_path / "old" / Path(member.name).name).write_bytes(content)
    assert json.loads((tmp_path / "old/model.json").read_text())["format"] < 3
    for option in ("--alert-budget", "--watch-budget"):
        assert "only --urgent" in " ".join(tune(option, 1, code=2).err.split())

    assert "no watch list" in tune("--urgent", "temperature=35:38").out
    engines = [Engine(TrainedModel.load(tmp_path / name)) for name in ("old", "new")]
    visits = simulate(1, 30, seed=1).visits
    visits = visits.with_columns(pl.col("measurements").struct.with_fields(temperature=38.1))
    old, new = (examples.decide_all(engine, visits) for engine in engines)
    assert old.decisions["risk"].equals(new.decisions["risk"])
    assert not any(alert.limits for alert in old.alerts)
    assert [alert.limits for alert in new.alerts] == [["temperature"]] * len(visits)


@pytest.mark.slow
def test_pipeline_goes_on_with_a_tuned_model_and_the_audit_verifies(
    trained, database, empty_database_url
):
    log = Log(Engine(trained.model), database, empty_database_url)
    log.send([visit(day, temperature=36.5, pulse=125) for day in (1, 3, 5)])
    tuned = retune(trained.model, alert_budget=1, watch_budget=3, urgent={"pulse": (35, 120)})
    log.pipeline = Pipeline(Engine(tuned), database)
    log.send([visit(7, temperature=36.5, pulse=125)])
    urgent = log.sql("SELECT visit_id, model_version FROM audit.alerts WHERE rule = 'limit'")
    assert urgent == [("v7", tuned.version)]
    assert dict(log.sql("SELECT version, watch_limit FROM audit.models")) == {
        model.version: model.settings.watch_limit for model in (trained.model, tuned)
    }
    assert differences(database) == []
