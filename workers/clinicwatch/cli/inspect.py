import sys
from io import TextIOWrapper
from pathlib import Path
from typing import Annotated

import msgspec
from typer import Option

from clinicwatch.cli.options import Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath
from clinicwatch.cli.terminal import progress
from clinicwatch.errors import InputError
from clinicwatch.ingest import preview
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.common.inventory import InventoryItem
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.preview import Preview
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile


def inspect(
    visits: Visits,
    profile: Annotated[
        str | None,
        Option(show_default="the model's, or dialysis", help="dialysis, sepsis, or a TOML file."),
    ] = None,
    model: Annotated[
        Path | None, Option(envvar="CLINICWATCH_MODEL", help="Read with this model's profile.")
    ] = None,
    feed: FeedPath = None,
    out: Annotated[Path | None, Option(help="Write the feed file here, if none is there.")] = None,
    json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Show what would be made of a source, and a feed file to start from. Sends nothing."""
    chosen = (
        TrainedModel.load(model).profile
        if model and not profile
        else load_profile(profile or "dialysis")
    )
    span = chosen.session_span if chosen.session else None
    with progress("Reading"):
        hints = Hints(dates, encoding, decimal)
        found = preview.preview_source(visits, chosen, span, load_feed(feed), hints)
    if out:
        try:
            with out.open("x", encoding="utf-8") as file:
                file.write(found.feed_file)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from None
    if json:
        sys.stdout.buffer.write(msgspec.json.encode(found) + b"\n")
        return
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    print("\n".join(map(_printable, _describe(found, chosen.name))))
    print(
        f"\nA feed file to start from is in {out}."
        if out
        else f"\nA feed file to start from:\n\n{found.feed_file}"
    )


def _describe(found: Preview, profile: str) -> list[str]:
    lines = [f"As it is, this would be refused: {found.refusal}", ""] if found.refusal else []
    if found.guessed_code_column:
        lines += [f"What follows takes {found.guessed_code_column!r} for its column of codes.", ""]
    dates = f", from {found.first:%F %R} to {found.last:%F %R} UTC" if found.first else ""
    lines.append(
        f"{found.patients:,} patients, {found.visits:,} visits, {found.sessions:,} sessions{dates}."
    )
    left_out = sum(found.left_out.values())
    lines.append(
        f"For {profile}, {found.results_used:,} results are used and {left_out:,} left out."
    )
    lines += [f"{count:>10,}  {cause}" for cause, count in found.left_out.items()]
    if found.authorities:
        lines.append(f"Identifiers are given out by {', '.join(found.authorities[:10])}.")
    for kind in ("column", "code"):
        if items := [item for item in found.items if item.kind == kind]:
            lines += ["", *_table(kind, items)]
    notes = [
        line
        for line in found.messages
        if not any(cause in line for cause in found.left_out) or line.startswith("bad")
    ]
    return [*lines, "", *notes] if notes else lines


def _table(kind: str, items: list[InventoryItem]) -> list[str]:
    rows = [(kind, "count", "unit", "range", "maps to", "")]
    for item in items:
        span = "" if item.low is None else f"{item.low:g} to {item.high:g}"
        rows.append(
            (
                item.name[:40],
                f"{item.count:,}",
                item.unit[:20],
                span,
                item.maps_to or "-",
                item.label[:50],
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{'>' if n == 1 else '<'}{width}}"
            for n, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _printable(line: str) -> str:
    """A source's text must not drive the terminal."""
    return "".join(each if each.isprintable() else "?" for each in line)
