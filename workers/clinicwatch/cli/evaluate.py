from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import msgspec
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text
from typer import Option

from clinicwatch.cli.options import Hazard, ModelPath, Positives, Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, Reader
from clinicwatch.cli.terminal import progress
from clinicwatch.errors import InputError
from clinicwatch.model.directory import Model
from clinicwatch.study import evaluate as evaluating
from clinicwatch.study.tables import limit_note, method_tables, verdict


def evaluate(
    visits: Visits,
    model: ModelPath,
    positives: Positives = None,
    hazard: Hazard = None,
    label_window: Annotated[
        tuple[float, float] | None,
        Option(metavar="FROM TO", help="Label this span around each test or onset, such as -2 7."),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    report: Annotated[
        Path | None, Option(dir_okay=False, help="Also write one self-contained HTML page.")
    ] = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Compare the alert rules and their alternatives on labelled patients."""
    trained, reader = Model.load(model), Reader(dates, encoding, decimal, feed)
    with progress("Evaluating") as status:
        status("reading")
        evaluation = evaluating.evaluate(
            reader.all_visits(visits, trained.profile),
            trained,
            reader.positives(positives, trained.profile) if positives else None,
            reader.incidence(hazard) if hazard else None,
            label_window=label_window,
            progress=status,
        )
    if json:
        print(msgspec.json.format(msgspec.json.encode(evaluation.summary)).decode())
    else:
        _show(evaluation.summary)
    if report:
        _write(evaluation, report)


def _show(summary: evaluating.Summary) -> None:
    stdout = Console(markup=False, highlight=False)
    stdout.print(
        f"Model {summary.model_version}: {summary.patients:,} patients, {summary.visits:,} visits, "
        f"{summary.episodes:,} episodes. AUROC {summary.auroc:.3f}.\n"
    )
    for table in method_tables(summary):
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
    stdout.print(f"Under each figure is its 95% interval.\n{verdict(summary)}")
    stdout.print(limit_note(summary))


def _write(evaluation: evaluating.Evaluation, path: Path) -> None:
    from clinicwatch.study.report import report  # matplotlib takes a while to import

    with progress("Drawing the report"):
        page = report(evaluation)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}") from error
