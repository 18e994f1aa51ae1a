"""Write surface/ and the generated pages of docs/reference/."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from tools.reference import (
    commands,
    console_routes,
    json_keys,
    kafka,
    messages,
    metrics,
    problems,
    profiles,
    recognised,
    routes,
    routes_file,
    skf_api,
    sql,
)

ROOT = Path(__file__).parents[2]


def generate() -> dict[str, str]:
    """Return the text of every generated file, by its path in the repository."""
    command_line, relations_and_functions = commands.load(), sql.load()
    return {
        "surface/commands.txt": _sorted_lines(commands.facts(command_line)),
        "surface/json.txt": _sorted_lines(json_keys.facts()),
        "surface/metrics.txt": _sorted_lines(metrics.facts()),
        "surface/problems.txt": _sorted_lines(metrics.problem_facts()),
        "surface/routes.txt": _sorted_lines(routes.facts()),
        "surface/skf.txt": _sorted_lines(skf_api.facts()),
        "surface/sql.txt": _sorted_lines(sql.facts(relations_and_functions)),
        "surface/topics.txt": _sorted_lines(messages.facts()),
        "docs/reference/built-in-profiles.md": profiles.built_in_page(),
        "docs/reference/commands.md": commands.page(command_line),
        "docs/reference/console-routes.md": console_routes.page(),
        "docs/reference/kafka.md": kafka.page(),
        "docs/reference/messages.md": messages.page(),
        "docs/reference/metrics.md": metrics.page(),
        "docs/reference/problems.md": problems.page(),
        "docs/reference/profile-keys.md": profiles.keys_page(),
        "docs/reference/recognised.md": recognised.page(),
        "docs/reference/routes-file.md": routes_file.page(),
        "docs/reference/skf-api.md": skf_api.page(),
        "docs/reference/sql.md": sql.page(relations_and_functions),
    }


def _sorted_lines(facts: Iterable[str]) -> str:
    return "".join(f"{fact}\n" for fact in sorted(set(facts)))


def _removed_facts(files: dict[str, str], root: Path) -> list[str]:
    """Return the lines under `root`/surface that writing `files` would remove."""
    removed = []
    for name, text in files.items():
        if name.startswith("surface/") and (root / name).exists():
            lost = set((root / name).read_text("utf-8").splitlines()) - set(text.splitlines())
            removed += [f"{name}: {line}" for line in sorted(lost)]
    return removed


def main() -> None:
    """Write the files, unless that would drop a fact from the surface without consent."""
    parser = argparse.ArgumentParser(prog="python -m tools.reference", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT, help="write under this folder instead")
    parser.add_argument(
        "--allow-removals", action="store_true", help="accept a change that breaks the surface"
    )
    arguments = parser.parse_args()

    files = generate()
    removed = _removed_facts(files, arguments.out)
    if removed and not arguments.allow_removals:
        advice = "Users rely on these lines. Restore them, or give --allow-removals."
        sys.exit("\n".join([*removed, advice]))
    for name, text in files.items():
        path = arguments.out / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
