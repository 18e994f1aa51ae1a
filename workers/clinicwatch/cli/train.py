from pathlib import Path
from typing import Annotated

from typer import Option

from clinicwatch.cli.options import Hazard, Positives, Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, Reader
from clinicwatch.cli.terminal import progress
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from clinicwatch.study import train as training

FEW_EPISODES = 100


def train(
    visits: Visits,
    profile: Annotated[str, Option(help="dialysis, sepsis, or a TOML file.")],
    out: Annotated[Path, Option(help="The directory to write the model to.")],
    positives: Positives = None,
    hazard: Hazard = None,
    alert_budget: Annotated[
        float | None,
        Option(metavar="N", help="Tune for at most N alerts per 100 patient-days, not for F1."),
    ] = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Fit the classifier, its calibration, the detector and the alert rules."""
    cohort, reader = load_profile(profile), Reader(dates, encoding, decimal, feed)
    if out.is_file():
        raise InputError(f"{out} is a file, and a model is a directory")
    with progress("Training") as report:
        report("reading")
        trained = training.train(
            reader.all_visits(visits, cohort),
            cohort,
            reader.positives(positives, cohort) if positives else None,
            reader.incidence(hazard) if hazard else None,
            alert_budget=alert_budget,
            rivals=True,
            progress=report,
        )
    trained.model.save(out)
    _describe(trained, out, alert_budget)


def _describe(trained: training.Trained, out: Path, budget: float | None) -> None:
    cohort, adopted = trained.scored.cohort, trained.model.settings.adopted
    episodes, per_alert = len(cohort.episodes), 100 / cohort.days.sum()
    print(f"Model {trained.model.version} is in {out}.")
    print(f"Cross-validated on {cohort.patients:,} patients and {episodes:,} episodes:")
    print(f"AUROC {trained.auroc:.3f}\n")
    print(f"{'rule':10} {'caught':>7} {'false':>7} {'alerts/100 days':>16} {'alert F1':>9}")
    for name, tally in trained.validation.items():
        counts = f"{tally.caught:7,} {tally.false_alerts:7,}"
        print(f"{name:10} {counts} {per_alert * tally.alerts:16.2f} {tally.f1:9.3f}")
    print(f"\nAdopted: {adopted}.")
    if trained.threshold_did_better:
        print("The plain threshold did better than either SKF rule on these patients.")
    if budget and per_alert * trained.validation[adopted].alerts > budget:
        print(f"No setting of it keeps within {budget:g} alerts per 100 patient-days.")
    if not trained.validation[adopted].caught:
        print("It caught no episode. Do not rely on this model.")
    if episodes < FEW_EPISODES:
        print(f"With fewer than {FEW_EPISODES} episodes, the limits are largely chance.")
    print("The limits were chosen on these patients; run `evaluate` on others.")
