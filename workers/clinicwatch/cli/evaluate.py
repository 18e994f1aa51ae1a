"""The `evaluate` command."""

from math import inf
from pathlib import Path
from typing import Annotated

import msgspec
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text
from typer import Option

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
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import label_cohort, unmatched_positives
from clinicwatch.offline.evaluation import commentary
from clinicwatch.offline.evaluation.evaluate import (
    Evaluation,
    Summary,
    check_measurable,
    evaluate_run,
)
from clinicwatch.offline.evaluation.runs import cross_validate, run_from_audit, run_model
from clinicwatch.offline.evaluation.tables import TextTable, equal_load_table, method_tables
from clinicwatch.offline.training.train import train

_LOAD_COLUMNS_WIDTH = 54  # the table of equal loads shares this many characters among its loads


def evaluate(
    visits: VisitsOrAudit = None,
    model: Annotated[
        Path | None, Option(envvar="CLINICWATCH_MODEL", help="A directory written by `train`.")
    ] = None,
    positives: Positives = None,
    incidence_file: IncidenceFile = None,
    label_window: Annotated[
        tuple[float, float] | None,
        Option(metavar="FROM TO", help="Label this span around each test or onset, such as -2 7."),
    ] = None,
    loads: Annotated[
        list[float] | None,
        Option(
            "--load",
            metavar="N",
            show_default="the rule's own load, and the watch budget",
            help="Compare the methods at N alerts in 100 patient-days, which is 7 × N a week for "
            "100 patients. May be repeated.",
        ),
    ] = None,
    first: Annotated[
        float | None,
        Option(
            metavar="N",
            help="Judge only each patient's first N days, or hours if the profile counts those.",
        ),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    report: Annotated[
        Path | None, Option(dir_okay=False, help="Also write one self-contained HTML page.")
    ] = None,
    from_audit: FromAudit = False,
    database: AuditUrl = None,
    since: Since = None,
    until: Until = None,
    folds: Annotated[
        int | None,
        Option(min=2, help="Cross-validate: judge each fold of patients by a model of the rest."),
    ] = None,
    profile: ProfileName = None,
    alert_budget: AlertBudget = None,
    features: Features = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Judge a model and its baselines on labelled patients, or the alerts that the audit holds."""
    source = open_source(visits, from_audit, database)
    reader = FileReader(dates, encoding, decimal, feed)
    if not folds and (profile or alert_budget or features):
        raise InputError("--profile, --alert-budget and --features are for training, with --folds")
    if not (model or folds or from_audit):
        raise InputError("give --model, or --folds and --profile to cross-validate")
    for option, number in [("--first", first), *(("--load", load) for load in loads or ())]:
        if number is not None and not 0 < number < inf:
            raise InputError(f"{option} must be a number above 0, not {number:g}")
    candidate = TrainedModel.load(model) if model else None
    if profile:
        cohort_profile = load_profile(profile)
    else:
        cohort_profile = candidate.profile if candidate else profile_in_use(source)
    period = parse_period(since, until, cohort_profile)

    with progress("Evaluating") as show_status:
        show_status("reading")
        inputs = read_cohort(source, cohort_profile, period, reader, positives, incidence_file)
        versions = pl.concat(inputs.visits, how="diagonal")
        unmatched = unmatched_positives(inputs.positives, versions["patient_id"])
        warn_of_unmatched_positives(unmatched)
        cohort = label_cohort(
            versions, cohort_profile, inputs.positives, label_window, inputs.period, first
        )
        check_measurable(cohort)
        del versions  # the cohort has its own sorted copy

        def fit(training_visits: pl.DataFrame) -> TrainedModel:
            return train(
                training_visits,
                cohort_profile,
                inputs.positives,
                inputs.incidence,
                alert_budget=alert_budget,
                features=features or (candidate.settings.features if candidate else "all"),
                period=inputs.period,
                baselines=True,
            ).model

        incidence = None if inputs.incidence is None else Incidence(inputs.incidence)
        audit_run = None
        if inputs.alerts is not None and inputs.listings is not None:
            audit_run = run_from_audit(cohort, inputs.alerts, inputs.listings, inputs.models)
        if folds:
            run = cross_validate(cohort, folds, fit, incidence, show_status)
        elif candidate:
            run = run_model(candidate, cohort, incidence, show_status)
        else:
            assert audit_run  # without --folds or --model, there is --from-audit
            run = audit_run
        show_status("resampling patients")
        evaluation = evaluate_run(cohort, run, audit_run, len(unmatched), loads=loads or ())

    if json:
        print(msgspec.json.format(msgspec.json.encode(evaluation.summary)).decode())
    else:
        _print_summary(evaluation.summary)
    for warning in commentary.warnings(evaluation.summary):
        stderr.print(f"warning: {warning}", style="yellow")
    if report:
        _write_report(evaluation, report)


def _print_summary(summary: Summary) -> None:
    stdout = Console(markup=False, highlight=False)
    stdout.width = max(stdout.width, 0 if stdout.is_terminal else 100)
    stdout.print(f"{commentary.heading(summary)}\n")
    load_width = _LOAD_COLUMNS_WIDTH // max(len(summary.equal_loads), 2)
    stdout.print(_rich_table(equal_load_table(summary), load_width))
    stdout.print(f"Under each figure is its 95% interval. {commentary.equal_load_note(summary)}\n")
    for paragraph in (*commentary.equal_load_verdicts(summary), commentary.expected_load(summary)):
        stdout.print(f"{paragraph}\n")
    stdout.print("From here on, each method has the load that training chose for it.\n")
    for table in method_tables(summary):
        stdout.print(_rich_table(table))
    for paragraph in commentary.verdicts(summary) + commentary.notes(summary):
        stdout.print(paragraph)


def _rich_table(table: TextTable, least_width: int = 0) -> Table:
    """Return a table for the terminal, with each interval under its figure."""
    name_heading, *headings = table.headings
    columns = []
    for index, heading in enumerate(headings):
        # The width lets a heading wrap between its words, but never a figure.
        unbreakable = heading.split()
        for cells in table.rows.values():
            unbreakable += [cells[index].text, cells[index].interval]
        width = max(least_width, *map(len, unbreakable))
        columns.append(Column(heading, justify="right", width=width))
    rich_table = Table(
        name_heading,
        *columns,
        title=table.title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for name, cells in table.rows.items():
        texts = [Text.assemble(cell.text, (f"\n{cell.interval}", "dim")) for cell in cells]
        rich_table.add_row(name, *texts)
    return rich_table


def _write_report(evaluation: Evaluation, path: Path) -> None:
    # This is imported only when needed, because matplotlib is slow to import.
    from clinicwatch.offline.evaluation.html_report import html_report

    with progress("Drawing the report"):
        page = html_report(evaluation)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}") from error
