"""The `train` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from clinicwatch.cli import load_tables
from clinicwatch.cli.cohort import (
    AlertBudget,
    AuditUrl,
    Features,
    FromAudit,
    ProfileName,
    Since,
    Until,
    VisitsOrAudit,
    open_source,
    parse_period,
    profile_in_use,
    read_cohort,
    warn_of_unmatched_positives,
)
from clinicwatch.cli.options import IncidenceFile, Positives
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import progress
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK
from clinicwatch.offline.cohort.urgent_load import urgent_load
from clinicwatch.offline.training.train import TrainingResult
from clinicwatch.offline.training.train import train as train_model


def train(
    out: Annotated[Path, Option(help="The directory to write the model to.")],
    visits: VisitsOrAudit = None,
    profile: ProfileName = None,
    positives: Positives = None,
    incidence_file: IncidenceFile = None,
    alert_budget: AlertBudget = None,
    features: Features = None,
    from_audit: FromAudit = False,
    database: AuditUrl = None,
    since: Since = None,
    until: Until = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Fit the classifier, its calibration, the detector, the alert rules and the watch limit."""
    if out.is_file():
        raise InputError(f"{out} is a file, and a model is a directory")
    source = open_source(visits, from_audit, database)
    reader = FileReader(dates, encoding, decimal, feed)
    cohort_profile = load_profile(profile) if profile else profile_in_use(source)
    period = parse_period(since, until, cohort_profile)
    with progress("Training") as show_status:
        show_status("reading")
        inputs = read_cohort(source, cohort_profile, period, reader, positives, incidence_file)
        result = train_model(
            inputs.visits,
            cohort_profile,
            inputs.positives,
            inputs.incidence,
            alert_budget=alert_budget,
            features=features or "all",
            period=inputs.period,
            baselines=True,
            progress=show_status,
            on_unmatched=warn_of_unmatched_positives,
        )
    result.model.save(out)
    summary = result.cohort_summary
    when = f" {inputs.period}".rstrip()
    print(f"Model {result.model.version} is in {out}.")
    print(f"It learnt from {len(summary.patients):,} patients and {summary.visits:,} visits{when}.")
    _print_validation(result, alert_budget)


def _print_validation(result: TrainingResult, budget: float | None) -> None:
    """Print how the rules did in cross-validation, and any reason to distrust the model."""
    settings, points = result.model.settings, result.operating_points
    sample = "a sample of " if points.patients < len(result.cohort_summary.patients) else ""
    print(
        f"Cross-validated on {sample}{points.patients:,} patients and {points.episodes:,} episodes:"
    )
    print(f"AUROC {result.auroc:.3f}")
    rows = {str(rule): counts for rule, counts in result.validation.items()}
    rows["watch list"] = load_tables.tiers(settings, points)["watch list"]
    load_tables.print_table("rule", rows, points)
    print(f"\n{load_tables.describe(settings)}")
    if urgent := DAYS_A_WEEK * urgent_load(result.model, result.sample.cohort):
        total = urgent + DAYS_A_WEEK * points.rate(result.validation[settings.adopted])
        print(
            f"Urgent limits add {urgent:,.2f} alerts a week for 100 patients, so expect up to "
            f"{total:,.2f} in all."
        )
    load_tables.print_budgets(settings, points)
    print()
    if result.threshold_did_better:
        print("The plain threshold did better than either SKF rule on these patients.")
    if budget and points.rate(result.validation[settings.adopted]) > budget:
        print(f"No setting of the rule keeps within {budget:g} alerts per 100 patient-days.")
    load_tables.print_cautions(settings, points)
