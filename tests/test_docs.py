"""Links in the manual, and references to it from elsewhere, lead somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = (
    "benchmarks docs migrations monitoring schemas skf surface tests tools workers .ci .github"
)
# A released migration is never edited, so its messages may name a page that has since moved.
MIGRATIONS = ROOT / "migrations/versions"
TEXT_SUFFIXES = {".py", ".html", ".js", ".yml", ".toml", ".json", ".md", ""}


def project_files():
    nested = (path for folder in FOLDERS.split() for path in (ROOT / folder).rglob("*"))
    return [path for path in [*ROOT.iterdir(), *nested] if path.is_file()]


def prose(page):
    """Return a page's text without its fenced code."""
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    return [target for target in re.findall(r"\]\(([^)\s]+)\)", text) if ":" not in target]


def exists(target, folder, page=None):
    """Say whether `target`, a path from `folder` with an optional anchor, leads somewhere."""
    name, _, anchor = target.partition("#")
    path = folder / name if name else page
    return path.exists() and (not anchor or anchor in anchors(path))


def test_every_relative_link_and_anchor_exists():
    links = [
        (page, target)
        for page in project_files()
        if page.suffix == ".md"
        for target in relative_links(page)
    ]
    broken = [
        f"{page.relative_to(ROOT)}: {target}"
        for page, target in links
        if not exists(target, page.parent, page)
    ]
    assert links
    assert broken == []


def test_every_page_that_the_project_names_exists():
    mentions = [
        (path, target)
        for path in project_files()
        if path.suffix in TEXT_SUFFIXES and MIGRATIONS not in path.parents
        for target in re.findall(
            r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", path.read_text("utf-8", errors="replace")
        )
    ]
    broken = [
        f"{path.relative_to(ROOT)}: {target}"
        for path, target in mentions
        if not exists(target, ROOT)
    ]
    assert mentions
    assert broken == []


def test_index_lists_every_page():
    index = ROOT / "docs/README.md"
    listed = {index.parent / target.partition("#")[0] for target in relative_links(index)}
    assert set(index.parent.glob("*/*.md")) - listed == set()
