from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import msgspec
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text
from typer import Option

from clinicwatch.cli import cohort as given
from clinicwatch.cli.options import IncidenceFile, Positives
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import labelled, unmatched
from clinicwatch.offline.evaluation import evaluate as evaluating
from clinicwatch.offline.evaluation import runs, tables
from clinicwatch.offline.training.train import train


def evaluate(
    visits: given.VisitsOrAudit = None,
    model: Annotated[
        Path | None, Option(envvar="CLINICWATCH_MODEL", help="A directory written by `train`.")
    ] = None,
    positives: Positives = None,
    incidence_file: IncidenceFile = None,
    label_window: Annotated[
        tuple[float, float] | None,
        Option(metavar="FROM TO", help="Label this span around each test or onset, such as -2 7."),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    report: Annotated[
        Path | None, Option(dir_okay=False, help="Also write one self-contained HTML page.")
    ] = None,
    from_audit: given.FromAudit = False,
    database: given.AuditUrl = None,
    since: given.Since = None,
    until: given.Until = None,
    folds: Annotated[
        int | None,
        Option(min=2, help="Cross-validate: judge each fold of patients by a model of the rest."),
    ] = None,
    profile: given.ProfileName = None,
    alert_budget: given.AlertBudget = None,
    features: given.Features = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Judge a model and its rivals on labelled patients, or the alerts that the audit holds."""
    source, reader = (
        given.choose(visits, from_audit, database),
        FileReader(dates, encoding, decimal, feed),
    )
    if not folds and (profile or alert_budget or features):
        raise InputError("--profile, --alert-budget and --features are for training, with --folds")
    if not (model or folds or from_audit):
        raise InputError("give --model, or --folds and --profile to cross-validate")
    candidate = TrainedModel.load(model) if model else None
    if profile:
        chosen = load_profile(profile)
    else:
        chosen = candidate.profile if candidate else given.profile_in_use(source)
    period = given.read_period(since, until, chosen)

    with progress("Evaluating") as status:
        status("reading")
        found = given.read_cohort(source, chosen, period, reader, positives, incidence_file)
        every = pl.concat(found.visits, how="diagonal")
        given.name_unmatched(strays := unmatched(found.positives, every["patient_id"]))
        cohort = labelled(every, chosen, found.positives, label_window, found.period)
        cohort = evaluating.measurable(cohort)
        del every

        def fit(others: pl.DataFrame) -> TrainedModel:
            shown = features or (candidate.settings.features if candidate else "all")
            return train(
                others,
                chosen,
                found.positives,
                found.incidence,
                alert_budget=alert_budget,
                features=shown,
                period=found.period,
                rivals=True,
            ).model

        incidence = None if found.incidence is None else Incidence(found.incidence)
        raised = run = (
            None if found.alerts is None else runs.as_raised(cohort, found.alerts, found.models)
        )
        if folds:
            run = runs.cross_validate(cohort, folds, fit, incidence, status)
        elif candidate:
            run = runs.run_model(candidate, cohort, incidence, status)
        assert run
        status("resampling patients")
        evaluation = evaluating.evaluate_run(cohort, run, raised, len(strays))

    if json:
        print(msgspec.json.format(msgspec.json.encode(evaluation.summary)).decode())
    else:
        _show(evaluation.summary)
    for warning in tables.warnings(evaluation.summary):
        stderr.print(f"warning: {warning}", style="yellow")
    if report:
        _write(evaluation, report)


def _show(summary: evaluating.Summary) -> None:
    stdout = Console(markup=False, highlight=False)
    stdout.width = max(stdout.width, 0 if stdout.is_terminal else 100)
    stdout.print(f"{tables.heading(summary)}\n")
    for table in tables.method_tables(summary):
        method, *measures = table.headings
        # As wide as its figures, so that the heading wraps and they do not.
        widths = [
            max(map(len, [*heading.split(), *(part for c in cells for part in astuple(c))]))
            for heading, *cells in zip(measures, *table.rows.values(), strict=True)
        ]
        columns = [
            Column(heading, justify="right", width=width)
            for heading, width in zip(measures, widths, strict=True)
        ]
        shown = Table(
            method,
            *columns,
            title=table.title,
            title_justify="left",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            collapse_padding=True,
        )
        for name, cells in table.rows.items():
            shown.add_row(name, *(Text.assemble(c.text, (f"\n{c.interval}", "dim")) for c in cells))
        stdout.print(shown)
    stdout.print("Under each figure is its 95% interval.")
    for paragraph in (*tables.verdicts(summary), *tables.notes(summary)):
        stdout.print(paragraph)


def _write(evaluation: evaluating.Evaluation, path: Path) -> None:
    from clinicwatch.offline.evaluation.html_report import (
        html_report,  # matplotlib takes a while to import
    )

    with progress("Drawing the report"):
        page = html_report(evaluation)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}") from error
