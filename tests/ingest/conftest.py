import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.visit import current_versions
from clinicwatch.model.profile import load_profile

PROFILES = {name: load_profile(name) for name in ("dialysis", "sepsis")}


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def write(content, name="visits.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """Reads a path, or a file's content, as the record's rows: flat, and with what they hold."""

    def rows(source, profile="dialysis", feed=None, **hints):
        path = save(source) if isinstance(source, str | bytes) else source
        batches = FileReader(**hints, feed=feed and save(feed, "feed.toml")).visits(
            path, PROFILES[profile]
        )
        return [
            {name: value for name, value in row.items() if value is not None}
            for batch in batches
            for row in current_versions(batch)
            .drop("results", "withdrawn", strict=False)
            .unnest("measurements")
            .to_dicts()
        ]

    return rows


@pytest.fixture
def said(capsys, tmp_path):
    """Gives the lines written to standard error since it was last asked."""
    return lambda: capsys.readouterr().err.replace(f"{tmp_path}/", "").splitlines()
