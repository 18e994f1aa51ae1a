"""The `inspect` command: a dry run of reading a source."""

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
from clinicwatch.ingest.common.feed_config import load_feed_with_text
from clinicwatch.ingest.common.inventory import InventoryItem
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.preview import Preview, preview_source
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
    if model and not profile:
        loaded_profile = TrainedModel.load(model).profile
    else:
        loaded_profile = load_profile(profile or "dialysis")
    session_span = loaded_profile.session_span if loaded_profile.session else None
    with progress("Reading"):
        hints = Hints(dates, encoding, decimal)
        loaded_feed, feed_text = load_feed_with_text(feed)
        preview = preview_source(
            visits, loaded_profile, session_span, loaded_feed, feed_text, hints
        )
    if out:
        try:
            with out.open("x", encoding="utf-8") as file:
                file.write(preview.feed_file)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from None
    if json:
        sys.stdout.buffer.write(msgspec.json.encode(preview) + b"\n")
        return
    if isinstance(sys.stdout, TextIOWrapper):  # The terminal may lack a source's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    print("\n".join(map(_printable, _describe(preview, loaded_profile.name))))
    if out:
        print(f"\nA feed file to start from is in {out}.")
    else:
        print(f"\nA feed file to start from:\n\n{preview.feed_file}")


def _describe(preview: Preview, profile_name: str) -> list[str]:
    """Return the lines of the report for a person to read."""
    lines = []
    if preview.refusal:
        lines += [f"As it is, this would be refused: {preview.refusal}", ""]
    if preview.guessed_code_column:
        column = preview.guessed_code_column
        lines += [f"What follows takes {column!r} for its column of codes.", ""]
    period = f", from {preview.first:%F %R} to {preview.last:%F %R} UTC" if preview.first else ""
    left_out = sum(preview.left_out.values())
    lines += [
        f"{preview.patients:,} patients, {preview.visits:,} visits, "
        f"{preview.sessions:,} sessions{period}.",
        f"For {profile_name}, {preview.results_used:,} results are used and {left_out:,} left out.",
    ]
    lines += [f"{count:>10,}  {cause}" for cause, count in preview.left_out.items()]
    if preview.authorities:
        lines.append(f"Identifiers are given out by {', '.join(preview.authorities[:10])}.")
    for kind in ("column", "code"):
        if items := [item for item in preview.items if item.kind == kind]:
            lines += ["", *_format_items(kind, items)]
    # A warning whose cause is counted above is not repeated. A bad row is, for its location.
    messages = [
        message
        for message in preview.messages
        if message.startswith("bad") or not any(cause in message for cause in preview.left_out)
    ]
    return [*lines, "", *messages] if messages else lines


def _format_items(kind: str, items: list[InventoryItem]) -> list[str]:
    """Return the lines of an aligned table of codes or columns."""
    rows = [(kind, "count", "unit", "range", "maps to", ""), *map(_item_cells, items)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    alignments = "<><<<<"  # Only the count is aligned to the right.
    formats = [f"{align}{width}" for align, width in zip(alignments, widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]


def _item_cells(item: InventoryItem) -> tuple[str, ...]:
    return (
        item.name[:40],
        f"{item.count:,}",
        item.unit[:20],
        "" if item.low is None else f"{item.low:g} to {item.high:g}",
        item.maps_to or "-",
        item.label[:50],
    )


def _printable(line: str) -> str:
    """Replace control characters, so that a source's text cannot send commands to the terminal."""
    return "".join(char if char.isprintable() else "?" for char in line)
