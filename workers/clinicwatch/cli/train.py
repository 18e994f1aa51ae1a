from pathlib import Path
from typing import Annotated

from typer import Option

from clinicwatch.cli import cohort as given
from clinicwatch.cli.options import IncidenceFile, Positives
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import progress
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.alert_counts import AlertCounts
from clinicwatch.offline.training import train as training

FEW_EPISODES = 100


def train(
    out: Annotated[Path, Option(help="The directory to write the model to.")],
    visits: given.VisitsOrAudit = None,
    profile: given.ProfileName = None,
    positives: Positives = None,
    incidence_file: IncidenceFile = None,
    alert_budget: given.AlertBudget = None,
    features: given.Features = None,
    from_audit: given.FromAudit = False,
    database: given.AuditUrl = None,
    since: given.Since = None,
    until: given.Until = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Fit the classifier, its calibration, the detector and the alert rules."""
    if out.is_file():
        raise InputError(f"{out} is a file, and a model is a directory")
    source, reader = (
        given.choose(visits, from_audit, database),
        FileReader(dates, encoding, decimal, feed),
    )
    chosen = load_profile(profile) if profile else given.profile_in_use(source)
    period = given.read_period(since, until, chosen)
    with progress("Training") as report:
        report("reading")
        cohort = given.read_cohort(source, chosen, period, reader, positives, incidence_file)
        trained = training.train(
            cohort.visits,
            chosen,
            cohort.positives,
            cohort.incidence,
            alert_budget=alert_budget,
            features=features or "all",
            period=cohort.period,
            rivals=True,
            progress=report,
            on_unmatched=given.name_unmatched,
        )
    trained.model.save(out)
    census, when = trained.census, f" {cohort.period}".rstrip()
    print(f"Model {trained.model.version} is in {out}.")
    print(f"It learnt from {len(census.patients):,} patients and {census.visits:,} visits{when}.")
    _describe(trained, alert_budget)


def _describe(trained: training.Trained, budget: float | None) -> None:
    cohort, adopted = trained.scored.cohort, trained.model.settings.adopted
    episodes, per_alert = len(cohort.episodes), 100 / cohort.days.sum()

    def table(title: str, rows: dict[str, AlertCounts]) -> None:
        print(f"\n{title:10} alerts/100 days   caught   before the test   false   alert F1")
        for name, tally in rows.items():
            caught, early = (n / episodes for n in (tally.caught, tally.caught_before_test))
            print(
                f"{name:10} {per_alert * tally.alerts:#15.3g} {caught:8.0%} {early:17.0%} "
                f"{tally.false_alerts:7,} {tally.f1:10.3f}"
            )

    some = "a sample of " * (cohort.patients < len(trained.census.patients))
    print(f"Cross-validated on {some}{cohort.patients:,} patients and {episodes:,} episodes:")
    print(f"AUROC {trained.auroc:.3f}")
    table("rule", {str(name): tally for name, tally in trained.validation.items()})
    print(f"\nAdopted: {adopted}. An --alert-budget would choose one of these instead:")
    table("budget", {f"{each:g}": tally for each, tally in trained.operating_points.items()})
    print()
    if trained.threshold_did_better:
        print("The plain threshold did better than either SKF rule on these patients.")
    if budget and per_alert * trained.validation[adopted].alerts > budget:
        print(f"No setting of the rule keeps within {budget:g} alerts per 100 patient-days.")
    if not trained.validation[adopted].caught:
        print("The rule caught no episode. Do not rely on this model.")
    if episodes < FEW_EPISODES:
        print(f"With fewer than {FEW_EPISODES} episodes, the limits are largely chance.")
    print("The limits were chosen on these patients; run `evaluate` on others.")
