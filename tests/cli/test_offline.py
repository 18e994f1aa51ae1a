"""Tests of the commands `simulate`, `train` and `evaluate`, run on files."""

import json
import re

import numpy as np
import polars as pl
import pytest
from scipy.stats import mannwhitneyu

from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.training.cross_fit import assign_folds
from tests.cli.calls import call

METHODS = ["time_in_care", "news2", "logistic", "forest", "threshold"]
METHODS += ["cusum", "bocpd", "skf", "paper", "posterior", "watch"]
PROFILE = """
name = "<script>ward</script>"
time_unit = "hours"
label_window = [-6, 3]
alert_window = 12
catch_lead = 6
[columns]
time = "hour"
epoch = 2000-01-01T00:00:00Z
label = "septic"
[measurements]
pulse = {}
age = { label = "<b>age</b>" }
never = {}
"""


def write_stays(path, seed):
    """Write hourly stays. In one in four, the pulse climbs in the last hours, labelled ill."""
    rng = np.random.default_rng(seed)
    stays = []
    for n in range(240):
        left = np.arange(rng.integers(12, 50))[::-1]
        ill = n % 4 == 0
        columns = {
            "patient_id": f"p{n}",
            "clinic_id": f"<i>{n % 3}</i>",
            "hour": left[::-1] + 1,
            "pulse": rng.normal(80, 6) + rng.normal(0, 7, len(left)) + ill * (14 - left).clip(0),
            "age": rng.integers(20, 90),
            "septic": (ill & (left < 10)).astype(int),
        }
        stays.append(pl.DataFrame(columns))
    pl.concat(stays).write_csv(path)


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """A folder with a profile, two cohorts, and a model that was trained on past.csv."""
    folder = tmp_path_factory.mktemp("ward")
    (folder / "ward.toml").write_text(PROFILE)
    write_stays(folder / "past.csv", 1)
    write_stays(folder / "new.csv", 2)
    options = "--profile", folder / "ward.toml", "--out", folder / "model"
    assert call("train", folder / "past.csv", *options) == 0
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "posterior", "threshold"])
def test_figures_can_be_recomputed_from_the_alerts_of_replay(run, ward, rule, tmp_path):
    inputs = ward / "new.csv", "--model", ward / "model"
    summary = json.loads(run("evaluate", *inputs, "--json").out)
    replayed = run("replay", *inputs, "--rule", rule, "--decisions", tmp_path / "d.csv").out

    stays = pl.read_csv(ward / "new.csv")
    first = dict(stays.filter(septic=1).group_by("patient_id").agg(pl.min("hour")).rows())
    caught, early = set(), set()
    false = 0
    for alert in map(json.loads, replayed.splitlines()):
        hour = (np.datetime64(alert["time"][:19]) - np.datetime64("2000")) / np.timedelta64(1, "h")
        if hour >= first.get(alert["patient_id"], np.inf) - 6:
            caught.add(alert["patient_id"])
            if hour < first[alert["patient_id"]] + 6:
                early.add(alert["patient_id"])
        else:
            false += 1
    metrics = summary["methods"][rule]
    assert list(summary["methods"]) == METHODS
    assert (metrics["caught"], metrics["false_alerts"]) == (len(caught), false)
    assert metrics["caught_before_test_share"]["value"] == len(early) / len(first)
    assert metrics["alert_f1"]["value"] == 2 * len(caught) / (len(first) + len(caught) + false) > 0
    own_load, watch_budget = sorted(summary["equal_loads"], key=lambda load: load["source"])
    adopted = summary["methods"][summary["rule"]]["alerts_per_100_patient_days"]["value"]
    assert own_load["alerts_per_100_patient_days"] == pytest.approx(adopted)
    assert watch_budget["alerts_a_week_per_100_patients"] == 49
    assert summary["patient_days"] == pytest.approx(len(stays) / 24)

    risks = pl.read_csv(tmp_path / "d.csv").sort("patient_id", "seq")["risk"]
    labels = stays.sort("patient_id", "hour")["septic"]
    ill, well = risks.filter(labels == 1), risks.filter(labels == 0)
    assert summary["auroc"] == pytest.approx(mannwhitneyu(ill, well)[0] / (len(ill) * len(well)))


@pytest.mark.slow
def test_report_is_self_contained_and_keeps_user_text_as_text(run, ward, tmp_path):
    result = run(
        "evaluate", ward / "new.csv", "--model", ward / "model", "--report", tmp_path / "r"
    )
    page = (tmp_path / "r").read_text(encoding="utf-8")
    assert "PhysioNet" in result.out
    for text in (result.out, page):
        assert text.index("at equal loads") < text.index("Expect ") < text.index("as staff meet")
    assert [link[:10] for link in re.findall(r'(?:src|href)="(.*?)"', page)] == ["data:image"] * 4
    assert not re.search("<(script|b|i)>", page)
    assert "clinic: &lt;i&gt;2&lt;/i&gt;" in page
    assert "&lt;b&gt;age&lt;/b&gt;: middle" in page


def test_clock_at_a_given_load_in_the_first_hours_matches_a_count_by_hand(run, ward):
    inputs = "evaluate", ward / "new.csv", "--model", ward / "model", "--first", 20
    stays = pl.read_csv(ward / "new.csv")
    kept = stays.filter(pl.col("hour") <= 20)
    # At this load the clock alerts once for each stay, at its 15th hour.
    load = 100 * len(kept.filter(hour=15)) / (len(kept) / 24)
    summary = json.loads(run(*inputs, "--load", 900, "--load", load, "--json").out)
    onsets = stays.filter(septic=1).group_by("patient_id").agg(pl.min("hour") + 6)["hour"]
    onsets = onsets.filter(onsets - 12 <= 20)
    assert (summary["visits"], summary["episodes"]) == (len(kept), len(onsets))
    reached, too_high = (at["methods"]["time_in_care"] for at in summary["equal_loads"])
    share = onsets.is_between(16, 27).mean()
    assert reached["caught_before_test_share"]["value"] == pytest.approx(share)
    assert too_high["greatest_load"] < 900
    assert "out of reach" in run(*inputs, "--load", 900).out


@pytest.mark.parametrize("option", ["--load", "--first"])
@pytest.mark.parametrize("number", ["0", "nan", "inf"])
def test_load_or_span_that_is_not_above_zero_exits_2(run, ward, option, number):
    inputs = "evaluate", ward / "new.csv", "--model", ward / "model"
    assert f"{option} must be a number above 0" in run(*inputs, option, number, code=2).err


def test_label_window_changes_the_labels_and_not_the_alerts(run, ward):
    inputs = "evaluate", ward / "new.csv", "--model", ward / "model", "--json"
    usual, narrow = (
        json.loads(run(*inputs, *more).out)["methods"]["threshold"]
        for more in ((), ("--label-window", "-2", "3"))
    )
    assert narrow["alerts"] == usual["alerts"]
    assert narrow["visit_precision"]["value"] < usual["visit_precision"]["value"]


@pytest.mark.slow
def test_visits_that_the_model_was_trained_on_are_noticed_under_other_ids(run, ward, tmp_path):
    past, new = (pl.read_csv(ward / name) for name in ("past.csv", "new.csv"))
    renamed = past.with_columns(patient_id="x" + pl.col("patient_id"))
    pl.concat([renamed.head(len(past) // 3), new.head(len(past) // 3)]).write_csv(
        tmp_path / "m.csv"
    )
    mixed = run("evaluate", tmp_path / "m.csv", "--model", ward / "model", "--json")
    assert json.loads(mixed.out)["trained_on_share"] == pytest.approx(0.5, abs=0.06)
    assert "was trained on about" in mixed.err
    assert "trained on" not in run("evaluate", ward / "new.csv", "--model", ward / "model").err
    assert not re.search(rb'"p\d+"', b"".join(TrainedModel.load(ward / "model").files.values()))


@pytest.mark.slow
def test_cross_validation_pools_the_results_of_each_held_out_fold(run, ward, tmp_path):
    profile = "--profile", ward / "ward.toml"
    result = run(
        "evaluate", ward / "past.csv", "--folds", 2, *profile, "--json", "--report", tmp_path / "r"
    )
    stays = pl.read_csv(ward / "past.csv")
    ids, ill = stays.group_by("patient_id").agg(pl.max("septic") > 0).sort("patient_id")
    second = pl.col("patient_id").is_in(ids.filter(assign_folds(ill.to_numpy(), 2) == 1).implode())
    by_fold = []
    for held_out in (second, ~second):
        stays.filter(held_out).write_csv(tmp_path / "held.csv")
        stays.filter(~held_out).write_csv(tmp_path / "rest.csv")
        run("train", tmp_path / "rest.csv", *profile, "--out", tmp_path / "model")
        evaluated = run("evaluate", tmp_path / "held.csv", "--model", tmp_path / "model", "--json")
        by_fold.append(json.loads(evaluated.out)["methods"])
    summary = json.loads(result.out)
    for name, pooled in summary["methods"].items():
        for key in ("alerts", "caught", "caught_before_test"):
            assert pooled[key] == sum(methods[name][key] for methods in by_fold)
    # At the rule's own load, each fold's rule is as it was tuned.
    [own_load] = (load for load in summary["equal_loads"] if load["source"] == "alerts")
    tuned = summary["methods"][summary["rule"]]["caught_share"]["value"]
    assert own_load["methods"][summary["rule"]]["caught_share"]["value"] == pytest.approx(tuned)
    assert "with --folds" in run("evaluate", ward / "past.csv", *profile, code=2).err


def test_cohort_in_which_nobody_is_ill_exits_2(run, ward, tmp_path):
    pl.read_csv(ward / "new.csv").filter(septic=0).write_csv(tmp_path / "well.csv")
    refused = run("evaluate", tmp_path / "well.csv", "--model", ward / "model", code=2)
    assert "no visit is labelled ill" in refused.err


@pytest.mark.slow
def test_simulated_files_train_a_model(run, tmp_path):
    run("simulate", "--patients", 300, "--days", 90, "--seed", 3, "--out", tmp_path)
    inputs = "train", tmp_path / "visits.csv", "--profile", "dialysis", "--out", tmp_path / "model"
    assert "give --positives" in run(*inputs, code=2).err

    with (tmp_path / "positives.csv").open("a") as file:
        file.write("000017,2021-02-01\n")
    more = "--positives", tmp_path / "positives.csv", "--hazard", tmp_path / "hazard.csv"
    stdout, stderr = run(*inputs, *more)
    assert "no visit names patient '000017'" in stderr
    assert "before the test" in stdout
    assert TrainedModel.load(tmp_path / "model").version in stdout
    assert "largely chance" in stdout
    assert "Urgent limits add" in stdout


@pytest.mark.slow
def test_train_says_when_the_threshold_did_better(run, ward, tmp_path):
    # Frail patients fall ill every 12 hours with no sign, so only repeated alerts can catch them.
    patient, hour = np.divmod(np.arange(40 * 120), 120)
    frail = patient % 2
    columns = {
        "patient_id": patient,
        "hour": hour,
        "pulse": np.random.default_rng(0).normal(80, 5, len(hour)),
        "age": 30 + 60 * frail,
        "septic": frail * (hour % 12 == 0),
    }
    pl.DataFrame(columns).write_csv(tmp_path / "frail.csv")
    options = "--profile", ward / "ward.toml", "--out", tmp_path / "model"
    assert "threshold did better" in run("train", tmp_path / "frail.csv", *options).out
