import pytest

from clinicwatch.pipeline import MemoryStore, Pipeline


@pytest.fixture
def url(database, empty_database_url, dialysis_engine, feed):
    """The URL of `database`, after the whole of `feed` has been backfilled into it."""
    Pipeline(dialysis_engine, database).backfill(feed.visits, MemoryStore())
    return empty_database_url
