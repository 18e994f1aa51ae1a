import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.visit import current_versions
from clinicwatch.model.profile import load_profile

PROFILES = {name: load_profile(name) for name in ("dialysis", "sepsis")}


@pytest.fixture
def save(tmp_path):
    """Return a function that writes text or bytes to a file, and returns its path."""

    def write(content, name="visits.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """Return a function that reads the current visits from a path, or from a file's content.

    Each visit is a flat dict without its nulls. `feed` is the content of a feed file.
    """

    def read_visits(source, profile="dialysis", feed=None, **hints):
        path = save(source) if isinstance(source, str | bytes) else source
        reader = FileReader(**hints, feed=feed and save(feed, "feed.toml"))
        batches = reader.visits(path, PROFILES[profile])
        return [
            {name: value for name, value in row.items() if value is not None}
            for batch in batches
            for row in current_versions(batch)
            .drop("results", "withdrawn", strict=False)
            .unnest("measurements")
            .to_dicts()
        ]

    return read_visits


@pytest.fixture
def stderr_lines(capsys, tmp_path):
    """Return a function that gives the lines written to standard error since its last call."""
    return lambda: capsys.readouterr().err.replace(f"{tmp_path}/", "").splitlines()
