"""From a labelled cohort to a model."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

import skf
from clinicwatch.errors import InputError
from clinicwatch.model import fitting
from clinicwatch.model.directory import CLASSIFIER, Model
from clinicwatch.model.features import History, advance, read_values
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import Calm, Reference, Rule, RuleName, Settings
from clinicwatch.monitor.detector import Detector
from clinicwatch.monitor.hazard import Incidence, exposure, hazard
from clinicwatch.monitor.rules import fires
from clinicwatch.study.episodes import NONE, labelled
from clinicwatch.study.tally import Tally, count, raised

FOLDS = 4


@dataclass(frozen=True)
class Trained:
    model: Model
    validation: dict[RuleName, Tally]


def train(
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    progress: Callable[[str], None] = lambda status: None,
) -> Trained:
    cohort = labelled(visits, profile, positives)
    ill = np.isin(np.arange(cohort.patients), cohort.patient[cohort.label])
    if min(ill.sum(), (~ill).sum()) < FOLDS:
        raise InputError(f"training needs {FOLDS} patients who fell ill and {FOLDS} who did not")
    values, _ = read_values(cohort.visits, profile)
    history = History.empty(cohort.patients, profile)
    features = advance(history, cohort.patient, cohort.time, values, profile)

    progress("classifier")
    rng = np.random.default_rng(0)
    fold = (np.lexsort((rng.random(len(ill)), ill)).argsort() % FOLDS)[cohort.patient]
    target = cohort.episode != NONE
    kept = target | (rng.random(len(target)) < 0.25)
    margin = np.empty(len(target))
    for k in range(FOLDS):
        trees = fitting.boosted(features.matrix[kept & (fold != k)], target[kept & (fold != k)])
        margin[fold == k] = margins(trees, features.matrix[fold == k])
    trees = fitting.boosted(features.matrix[kept], target[kept])
    calibration = fitting.calibration(margin, cohort.label)
    score = calibrated(margin, calibration)

    progress("alert rules")
    well = [cohort.patient == p for p in np.flatnonzero(~ill)[:300]]
    try:
        fit = skf.fit([score[w] for w in well], [features.elapsed[w] for w in well])
        calm = Calm(**vars(fit.kernel), nugget=fit.nugget, **vars(fit.prior))
    except ValueError as error:
        raise InputError("the cohort is too small for the risk to vary") from error
    local = None if incidence is None else Incidence(incidence).before(cohort.visits, profile.zone)
    typical = 2e-4 if local is None or not (local > 0).any() else float(np.nanmean(local))
    detector = Detector.of(calm, profile.alert_window, 0.05)
    hazards = hazard(0.01, exposure(features.gap, local, typical))
    states = detector.new_states(cohort.patients)
    evidence = detector.follow(states, cohort.patient, features, score, hazards)
    risks = np.quantile(evidence.risk, 1 - np.geomspace(0.2, 0.0005, 20)).tolist()
    grids: dict[RuleName, list[Rule]] = {
        "paper": [Rule(rate=0.01, urgent_risk=risks[-1])],
        "threshold": [Rule(rate=0.01, risk=risk, urgent_risk=risk) for risk in risks],
        "posterior": [
            Rule(rate=0.01, risk=risk, urgent_risk=risks[-1], probability=probability)
            for risk, probability in product(risks, (0.01, 0.03, 0.1, 0.3))
        ],
    }

    def result(name: RuleName, rule: Rule) -> Tally:
        return count(cohort, raised(cohort, fires(name, rule, evidence)))

    rules = {name: max(grid, key=lambda r: result(name, r).f1) for name, grid in grids.items()}
    columns = pl.DataFrame(values, list(profile.measurements), orient="row").fill_nan(None)
    settings = Settings(
        profile=profile,
        calibration=calibration,
        calm=calm,
        rules=rules,
        adopted="posterior",
        typical_incidence=typical,
        reference={c.name: Reference(c.mean(), c.std(), c.count() / len(c)) for c in columns},
    )
    model = Model.assemble(settings, {CLASSIFIER: bytes(trees.save_raw("ubj"))})
    return Trained(model, {name: result(name, rule) for name, rule in rules.items()})
