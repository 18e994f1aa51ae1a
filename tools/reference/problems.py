"""The kinds of problem, with the thresholds that the checks use."""

import re
from datetime import timedelta
from string import Formatter
from typing import Any

from clinicwatch.audit.health import clinics, partitions, problems, refusals, sources
from clinicwatch.domain import problem
from tools.reference import markdown

_CHECKS = {
    module.__name__.rpartition(".")[2]: module
    for module in (clinics, partitions, problems, refusals, sources)
}


def page() -> str:
    """Return docs/reference/problems.md."""
    explanations = {str(kind): value for kind, value in problem.EXPLANATIONS.items()}
    rows = (
        [
            f"`{kind}`",
            "red" if kind in problem.CRITICAL_KINDS else "amber",
            *map(_fill, explanations[kind]),
        ]
        for kind in problem.KINDS
    )
    blocks = [
        str(problem.__doc__).strip(),
        "[Monitor a deployment](../how-to/monitor.md) says how to page on them. "
        "A time unit is the profile's day or hour.",
        "## The kinds",
        markdown.table(["kind", "severity", "cause", "what to do"], rows),
    ]
    return markdown.page("Problems", "the kinds of problem and their checks", blocks)


class _Readable(Formatter):
    """Writes numbers and durations as the manual does."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, timedelta):
            for unit in "days", "hours", "minutes", "seconds":
                count, rest = divmod(value, timedelta(**{unit: 1}))
                if not rest:
                    return f"{count} {unit.removesuffix('s') if count == 1 else unit}"
        return f"{value:,}" if isinstance(value, int) else str(value)


def _fill(text: str) -> str:
    """Return the text with the values of its constants, and with links to the pages it names."""
    filled = _Readable().format(text, **_CHECKS)
    return re.sub(r"\bdocs/([\w-]+/([\w-]+\.md))", r"[\2](../\1)", filled)
