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
from clinicwatch.offline.cohort import chunks
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests.engine.examples import PROFILE, decide_all, incidence, visits

DIALYSIS = load_profile("dialysis")


@pytest.fixture(scope="module")
def small():
    return simulate(300, 90, seed=4)


@pytest.fixture(scope="module")
def trained_on_small(small):
    return train(small.visits, DIALYSIS, small.positives)


@pytest.fixture(scope="module")
def unseen():
    return simulate(2500, 120, seed=5)


@pytest.mark.slow
def test_model_does_not_depend_on_the_run_or_the_order_of_rows(small, trained_on_small):
    shuffled = small.visits.sample(fraction=1, shuffle=True, seed=0)
    assert train(shuffled, DIALYSIS, small.positives).model.files == trained_on_small.model.files


@pytest.mark.slow
def test_risk_ranks_and_is_calibrated_on_unseen_patients(dialysis_model, unseen):
    evaluation = evaluate(unseen.visits, dialysis_model, unseen.positives)
    risk = expit(evaluation.run.score)
    label = evaluation.cohort.label
    assert 0.75 < evaluation.summary.auroc < 0.9
    for band in (risk < 0.02, risk >= 0.02):
        assert risk[band].mean() == pytest.approx(label[band].mean(), rel=0.3)


@pytest.mark.slow
def test_tuning_sees_the_same_evidence_as_the_engine(dialysis_model, small):
    charted = current_versions(chart(small.visits, seed=1))
    settings = dialysis_model.settings
    run = evaluate(charted, dialysis_model, small.positives, small.incidence).run
    rule = settings.rules[settings.adopted]
    evidence = run.scored.run_detector(settings.calm, rule.rate, rule.incidence_weight)
    results = replay(Engine(dialysis_model), [run.scored.cohort.visits], Incidence(small.incidence))
    decisions = pl.concat(result.decisions for result in results)
    assert evidence.steps.change_probability.max() > 0.5
    np.testing.assert_allclose(evidence.risk, decisions["risk"])
    np.testing.assert_allclose(evidence.steps.change_probability, decisions["change_probability"])


@pytest.mark.slow
def test_validation_cannot_profit_from_recognising_patients():
    # The marker identifies each patient, and nothing else predicts the label.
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


@pytest.mark.slow
def test_budgets_are_used_and_hold_on_unseen_patients(unseen):
    past = simulate(1200, 120, seed=1)
    model = train(past.visits, DIALYSIS, past.positives, alert_budget=0.5).model
    methods = evaluate(unseen.visits, model, unseen.positives).summary.methods
    for rule in (model.settings.adopted, "threshold", "watch"):
        assert 0.25 < methods[rule].alerts_per_100_patient_days.value <= 0.5


@pytest.mark.slow
def test_budget_too_small_for_one_alert_gives_none(small):
    trained = train(small.visits, DIALYSIS, small.positives, alert_budget=1e-6)
    assert trained.validation[trained.model.settings.adopted].alerts == 0


@pytest.mark.slow
def test_reference_describes_the_training_values(small, trained_on_small):
    reference = trained_on_small.model.reference["oxygen"]
    oxygen = small.visits["measurements"].struct["oxygen"]
    expected = oxygen.mean(), oxygen.std(ddof=0), oxygen.count() / len(oxygen)
    assert (reference.mean, reference.sd, reference.present) == pytest.approx(expected)


@pytest.mark.slow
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


@pytest.mark.slow
def test_with_the_latest_features_the_risk_ignores_what_came_before(small):
    model = train(small.visits, DIALYSIS, small.positives, features="latest").model
    used = {int(name[1:]) % len(KINDS) for name in model.classifier.get_score()}
    assert used == {VALUE}


@pytest.mark.slow
def test_cohort_larger_than_the_sample_gives_as_good_a_model(unseen, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_SIZE", 10_000)
    whole = train(unseen.visits, DIALYSIS, unseen.positives)
    monkeypatch.setattr("clinicwatch.offline.training.train.SAMPLE_VISITS", 60_000)
    sampled = train(unseen.visits.iter_slices(7000), DIALYSIS, unseen.positives)
    assert 60_000 <= len(sampled.sample.score) < 0.7 * sampled.cohort_summary.visits
    assert sampled.model.files["classifier.ubj"] == whole.model.files["classifier.ubj"]
    assert sampled.auroc == pytest.approx(whole.auroc, abs=0.03)


def test_model_alerts_on_a_very_ill_patient_who_has_no_history(dialysis_engine, feed):
    # The values stay inside the urgent limits, which would raise an alert whatever the model said.
    ill = pl.col("measurements").struct.with_fields(temperature=39.4, pulse=120.0, oxygen=86.0)
    first_visits = pl.concat([feed.visits.head(1), feed.visits.slice(1, 1).with_columns(ill)])
    decisions = decide_all(dialysis_engine, first_visits).decisions
    assert decisions["outcome"].to_list() == ["warming_up", "alert"]
    assert decisions["fires"].to_list() == [False, True]
