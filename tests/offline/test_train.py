import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.features import KINDS, VALUE
from clinicwatch.model.profile import load_profile
from clinicwatch.model.scoring import calibrated
from clinicwatch.offline.cohort import chunks
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training import classifiers
from clinicwatch.offline.training import train as training
from clinicwatch.offline.training.baselines import cusum
from clinicwatch.offline.training.train import train
from tests.engine.examples import PROFILE, decide_all, incidence, visits

DIALYSIS = load_profile("dialysis")


@pytest.fixture(scope="module")
def small():
    return simulate(300, 90, seed=4)


@pytest.fixture(scope="module")
def unseen():
    return simulate(2500, 120, seed=5)


def test_model_does_not_depend_on_the_run_or_the_order_of_rows(small):
    shuffled = small.visits.sample(fraction=1, shuffle=True, seed=0)
    first, second = (train(each, DIALYSIS, small.positives) for each in (small.visits, shuffled))
    assert first.model.files == second.model.files


def test_risk_ranks_and_is_calibrated_on_unseen_patients(dialysis_model, unseen):
    evaluation = evaluate(unseen.visits, dialysis_model, unseen.positives)
    risk, label = 1 / (1 + np.exp(-evaluation.run.score)), evaluation.cohort.label
    assert 0.75 < evaluation.summary.auroc < 0.9
    for band in (risk < 0.02, risk >= 0.02):
        assert risk[band].mean() == pytest.approx(label[band].mean(), rel=0.3)


def test_tuning_sees_the_evidence_that_the_step_does(dialysis_model, small):
    charted, settings = current_versions(chart(small.visits, seed=1)), dialysis_model.settings
    run = evaluate(charted, dialysis_model, small.positives, small.incidence).run
    rule = settings.rules[settings.adopted]
    evidence = run.scored.evidence(settings.calm, rule.rate, rule.incidence_weight)
    stepped = replay(Engine(dialysis_model), [run.scored.cohort.visits], Incidence(small.incidence))
    decisions = pl.concat(each.decisions for each in stepped)
    assert evidence.steps.change_probability.max() > 0.5
    np.testing.assert_allclose(evidence.risk, decisions["risk"])
    np.testing.assert_allclose(evidence.steps.change_probability, decisions["change_probability"])


def test_validation_cannot_profit_from_recognising_patients():
    rng = np.random.default_rng(0)
    stays = [
        visits(rng.normal(36.5, 0.3, 30), patient=str(n), marker=[rng.normal()] * 30).with_columns(
            label=pl.lit(n % 2)
        )
        for n in range(80)
    ]
    trained = train(pl.concat(stays), PROFILE)
    assert trained.auroc < 0.65
    assert evaluate(pl.concat(stays), trained.model).summary.auroc > 0.9


def test_alert_budget_is_used_and_holds_on_unseen_patients(unseen):
    past = simulate(1200, 120, seed=1)
    model = train(past.visits, DIALYSIS, past.positives, alert_budget=0.5).model
    found = evaluate(unseen.visits, model, unseen.positives).summary.methods
    for rule in (model.settings.adopted, "threshold"):
        assert 0.25 < found[rule].alerts_per_100_patient_days.value <= 0.5


def test_budget_too_small_for_one_alert_gives_none(small):
    trained = train(small.visits, DIALYSIS, small.positives, alert_budget=1e-6)
    assert trained.validation[trained.model.settings.adopted].alerts == 0


def test_reference_describes_the_training_values(small):
    reference = train(small.visits, DIALYSIS, small.positives).model.reference["oxygen"]
    oxygen = small.visits["measurements"].struct["oxygen"]
    expected = oxygen.mean(), oxygen.std(ddof=0), oxygen.count() / len(oxygen)
    assert (reference.mean, reference.sd, reference.present) == pytest.approx(expected)


def test_unusable_cohorts_are_refused_with_the_cause(small):
    with pytest.raises(InputError, match="this cohort has 2 and 298"):
        train(small.visits, DIALYSIS, small.positives[:2])
    with pytest.raises(InputError, match="no cases for the regions"):
        train(small.visits, DIALYSIS, small.positives, incidence([5] * 9, "elsewhere"))
    with pytest.raises(InputError, match="budget must be"):
        train(small.visits, DIALYSIS, small.positives, alert_budget=float("nan"))
    once = [visits([36.5 + n], patient=str(n)).with_columns(label=n % 2) for n in range(8)]
    with pytest.raises(InputError, match="three visits"):
        train(pl.concat(once), PROFILE)


def test_logistic_regression_agrees_with_newtons_method():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    y = rng.logistic(x @ [1, -2, 0]) > 1
    design, ridge, expected = np.c_[x, np.ones(400)], np.diag([5, 5, 5, 0]), np.zeros(4)
    for _ in range(20):
        p = 1 / (1 + np.exp(-design @ expected))
        curvature = design.T * (p * (1 - p)) @ design + ridge
        expected += np.linalg.solve(curvature, design.T @ (y - p) - ridge @ expected)
    found = classifiers.logistic(x, y, penalty=5)
    assert found == pytest.approx(expected, abs=1e-3)


def test_calibration_follows_a_risk_that_levels_off():
    rng = np.random.default_rng(0)
    margin = rng.normal(-4, 1.5, 400_000)
    truth = expit(np.minimum(margin, -1.5))
    label = rng.random(len(truth)) < truth
    found = expit(calibrated(margin, classifiers.calibration(margin, label)))
    for band in (margin < -3, abs(margin + 2.5) < 0.5, margin > -0.5):
        assert found[band].mean() == pytest.approx(truth[band].mean(), rel=0.1)
    slope, intercept = classifiers.logistic(margin[:, None], label, penalty=0.0)
    assert expit(slope * margin + intercept)[margin > -0.5].mean() > 1.5 * truth.max()


def test_operating_points_are_what_those_budgets_give(small):
    points = train(small.visits, DIALYSIS, small.positives).operating_points
    for budget in list(points)[2::3]:
        trained = train(small.visits, DIALYSIS, small.positives, alert_budget=budget)
        chosen = trained.validation[trained.model.settings.adopted]
        assert chosen.caught == points[budget].caught


def test_with_the_latest_features_the_risk_ignores_what_came_before(small):
    model = train(small.visits, DIALYSIS, small.positives, features="latest").model
    used = {int(name[1:]) % len(KINDS) for name in model.classifier.get_score()}
    assert used == {VALUE}


def test_cohort_larger_than_the_sample_gives_as_good_a_model(unseen, feed, monkeypatch):
    monkeypatch.setattr(chunks, "PART", 10_000)
    whole = train(unseen.visits, DIALYSIS, unseen.positives)
    monkeypatch.setattr(training, "SAMPLE", 60_000)
    sampled = train(unseen.visits.iter_slices(7000), DIALYSIS, unseen.positives)
    assert 60_000 <= len(sampled.scored.score) < 0.7 * sampled.census.visits
    assert sampled.model.files["classifier.ubj"] == whole.model.files["classifier.ubj"]
    assert sampled.auroc == pytest.approx(whole.auroc, abs=0.03)


def test_calibration_never_inverts_the_classifier():
    margin = np.linspace(-2, 2, 100)
    assert classifiers.calibration(margin, margin < 0).slope > 0


def test_cusum_matches_sums_worked_by_hand():
    score, count = np.array([0.0, 0, 3, 3, -9, 5, 7]), np.array([1, 2, 3, 4, 5, 1, 2])
    sums, began = cusum(score, count, 0.5)
    assert sums.tolist() == [0, 0, 2.5, 4, 0, 0, 1.5]
    assert began[sums > 0].tolist() == [2, 2, 6]


def test_very_ill_patient_alerts_at_a_first_visit(dialysis_engine, feed):
    ill = pl.col("measurements").struct.with_fields(temperature=39.5, pulse=120.0, oxygen=84.0)
    visits = pl.concat([feed.visits.head(1), feed.visits.slice(1, 1).with_columns(ill)])
    decisions = decide_all(dialysis_engine, visits).decisions
    assert decisions["outcome"].to_list() == ["warming_up", "alert"]
