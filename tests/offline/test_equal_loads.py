"""The comparison at equal loads, against plain loops over patients."""

import tarfile
from datetime import timedelta
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace
from scipy.special import expit, logit

from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.alert_scores import AlertScore
from clinicwatch.offline.cohort.labels import Period, label_cohort
from clinicwatch.offline.cohort.urgent_load import urgent_load
from clinicwatch.offline.evaluation.equal_loads import LoadCurve, at_equal_load, load_curves
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.evaluation.metrics import resamples
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.tuning import rule_alerts
from tests.engine.examples import PROFILE, START, calm, decide_all, visits

RELEASES = sorted((Path(__file__).parents[1] / "released").glob("*.tar.xz"))
PATIENTS, DAYS, TEST_DAY = 40, 30, 20
IS_ILL = np.arange(PATIENTS) % 2 == 0
NAMES = [f"p{number:02}" for number in range(PATIENTS)]
VISITS = pl.concat(visits(calm(DAYS), patient=name) for name in NAMES)
POSITIVES = pl.DataFrame({"patient_id": NAMES[::2], "time": START + timedelta(TEST_DAY)})
COHORT = label_cohort(VISITS, PROFILE, POSITIVES)
FIRST_CATCH_DAY = TEST_DAY + PROFILE.label_window[0] - PROFILE.catch_lead


def points(seed, signal):
    """Return a score of few values, as [patient, day], that rises before each positive test."""
    is_near = IS_ILL[:, None] & (abs(np.arange(DAYS) - TEST_DAY) < 4)
    return np.random.default_rng(seed).binomial(5, 0.15 + signal * is_near).astype(float)


def curves_of(cohort, **scores):
    plain = {name: AlertScore(values.ravel()) for name, values in scores.items()}
    return load_curves(cohort, plain, np.zeros(len(cohort.time)), greatest_load=100)


def plain_totals(values):
    """Return each patient's alerts and early catch at each threshold, from the highest down."""
    totals = []
    for threshold in range(6, -1, -1):
        totals.append([])
        for is_ill, series in zip(IS_ILL, values, strict=True):
            days = []
            for day, value in enumerate(series):
                if value >= threshold and not (days and day - days[-1] < PROFILE.alert_window):
                    days.append(day)
            is_early = is_ill and any(FIRST_CATCH_DAY <= day < TEST_DAY for day in days)
            totals[-1].append((len(days), is_early))
    return np.array(totals, float)


def plain_share(totals, load, drawn):
    allowed = load * drawn.sum() * DAYS / 100
    fewer = None
    for by_patient in totals:
        more = drawn @ by_patient
        if more[0] >= allowed:
            return np.interp(allowed, *zip(fewer, more, strict=True)) / drawn[IS_ILL].sum()
        fewer = more
    return None


@pytest.mark.parametrize("load", [0.5, 4, 9])
def test_shares_and_paired_gains_match_a_plain_bootstrap(load):
    scores = {"risk": points(1, 0.3), "news2": points(2, 0.1)}
    result = at_equal_load(curves_of(COHORT, **scores), load, "given").methods["risk"]
    risk, news2 = (
        np.array([plain_share(totals, load, drawn) for drawn in resamples(PATIENTS)])
        for totals in map(plain_totals, scores.values())
    )
    for estimate, values in (
        (result.caught_before_test_share, risk),
        (result.gain_over["news2"], risk - news2),
    ):
        assert values[0] != 0
        expected = values[0], *np.quantile(values, [0.025, 0.975])
        assert (estimate.value, estimate.low, estimate.high) == pytest.approx(expected)


def test_resamples_draw_as_many_patients_as_there_are():
    cohort, *others = islice(resamples(PATIENTS), 3)
    assert cohort.tolist() == [1] * PATIENTS
    assert [(drawn.sum(), drawn.max() > 1) for drawn in others] == [(PATIENTS, True)] * 2


def test_loads_do_not_depend_on_the_labels():
    others = label_cohort(
        VISITS, PROFILE, POSITIVES.with_columns(patient_id=pl.Series(NAMES[1::2]))
    )
    right, wrong = (curves_of(cohort, risk=points(1, 0.3))["risk"] for cohort in (COHORT, others))
    assert np.array_equal(right.load, wrong.load)
    assert not np.array_equal(right.caught_before_test, wrong.caught_before_test)


def test_strictest_threshold_that_reaches_the_load_is_taken_even_if_a_later_one_catches_more():
    load, share = np.array([[0, 4, 2, 4.0], [0, 0.2, 0.8, 0.9]])[..., None]
    assert LoadCurve(load, share, share).at(3, share) == pytest.approx([0.15])


def test_load_out_of_reach_is_reported_with_the_greatest_one():
    unknown = np.full((PATIENTS, DAYS), np.nan)
    methods = at_equal_load(
        curves_of(COHORT, news2=points(2, 0), risk=unknown), 50, "given"
    ).methods
    most_alerts = plain_totals(points(2, 0))[..., 0].sum(axis=1).max()
    assert methods["news2"].greatest_load == pytest.approx(100 * most_alerts / (PATIENTS * DAYS))
    assert (methods["news2"].caught_before_test_share, methods["risk"].gain_over) == (None, {})
    assert methods["risk"].greatest_load == 0


@pytest.mark.parametrize(("threshold", "day"), [(3, 3), (0, 1)])
def test_cumulative_sum_that_stays_high_alerts_only_as_it_crosses(threshold, day):
    sums = np.tile(np.arange(DAYS, dtype=float), PATIENTS)
    alerts = AlertScore(sums, is_cumulative=True).alerts(COHORT, threshold, np.zeros(len(sums)))
    assert alerts.tolist() == list(range(day, len(sums), DAYS))


def test_only_the_period_counts_in_the_load():
    cohort = label_cohort(VISITS, PROFILE, POSITIVES, period=Period(since=START + timedelta(10)))
    always = curves_of(cohort, risk=np.ones((PATIENTS, DAYS)))["risk"]
    alert_days = [day for day in range(0, DAYS, int(PROFILE.alert_window)) if day >= 10]
    assert always.load[-1, 0] == pytest.approx(100 * len(alert_days) / (DAYS - 10))


@pytest.mark.parametrize(("first", "episodes"), [(FIRST_CATCH_DAY, 0), (FIRST_CATCH_DAY + 1, 20)])
def test_first_days_keep_the_episodes_that_could_be_caught_in_them(first, episodes):
    cohort = label_cohort(VISITS, PROFILE, POSITIVES, first_units=first)
    assert cohort.patient_days.tolist() == [first] * PATIENTS
    assert (len(cohort.episodes), cohort.episodes_without_visits) == (episodes, 20 - episodes)


@pytest.fixture(scope="module")
def evaluation(dialysis_model, feed):
    return evaluate(feed.visits, dialysis_model, feed.positives, feed.incidence)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["threshold", "paper", "posterior"])
def test_rule_as_a_score_alerts_where_the_rule_does(evaluation, dialysis_model, name):
    scored, settings = evaluation.run.scored, dialysis_model.settings
    score, rule = evaluation.run.alert_scores[name], settings.rules[name]
    evidence = scored.run_detector(settings.calm, rule.rate, rule.incidence_weight)
    for threshold in (0, -2.5):
        moved = replace(
            rule,
            high_risk=expit(logit(rule.high_risk) + threshold),
            risk=expit(logit(rule.risk) + threshold),
            level=rule.level / np.exp(threshold) if name == "paper" else rule.level,
        )
        alerts = score.alerts(scored.cohort, threshold, scored.score)
        assert alerts.tolist() == rule_alerts(scored, name, moved, evidence).tolist() != []


@pytest.mark.slow
def test_expected_load_counts_urgent_alerts(evaluation, dialysis_engine, dialysis_model, feed):
    summary = evaluation.summary
    alerts = decide_all(dialysis_engine, feed.visits, Incidence(feed.incidence)).alerts
    assert summary.expected_load.alerts == len(alerts) > summary.methods[summary.rule].alerts
    weekly = len(alerts) / (summary.patient_days / 7 / 100)
    assert summary.expected_load.alerts_a_week_per_100_patients.value == pytest.approx(weekly)
    urgent = sum(bool(alert.limits) for alert in alerts)
    expected = pytest.approx(100 * urgent / summary.patient_days)
    assert urgent_load(dialysis_model, evaluation.cohort) == expected


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_model_is_compared_with_the_clinical_scores(release, tmp_path):
    with tarfile.open(release) as archive:
        for member in archive:
            if Path(member.name).parent.name == "model":
                (tmp_path / Path(member.name).name).write_bytes(archive.extractfile(member).read())
    cohort = simulate(patients=100, days=120, seed=2)
    summary = evaluate(cohort.visits, TrainedModel.load(tmp_path), cohort.positives).summary
    [watch_budget] = (load for load in summary.equal_loads if load.source == "watch_budget")
    assert {"time_in_care", "news2"} <= watch_budget.methods["risk"].gain_over.keys()
