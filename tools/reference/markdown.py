"""The Markdown that the generated pages share."""

import re
from collections.abc import Iterable, Sequence


def page(title: str, source: str, blocks: Iterable[str]) -> str:
    """Return a page that says that it is generated from `source`. Empty blocks are left out."""
    notice = f"*Generated from {source} by `python -m tools.reference`. Do not edit.*"
    return "\n\n".join(filter(None, [f"# {title}", notice, *blocks])) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table without its empty columns, or an empty string if there are no rows."""
    body = list(rows)
    if not body:
        return ""
    used = [index for index in range(len(header)) if any(row[index] for row in body)]
    lines = [header, ["---"] * len(header), *body]
    return "\n".join(f"| {' | '.join(_cell(line[index]) for index in used)} |" for line in lines)


def code_list(names: Iterable[object]) -> str:
    """Return the names as inline code, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)


def _cell(text: str) -> str:
    return re.sub(r"\s+", " ", text).replace("|", r"\|")
