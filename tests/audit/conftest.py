import pytest

from clinicwatch.pipeline import MemoryStore, Pipeline


@pytest.fixture
def url(database, empty_database_url, dialysis_engine, feed):
    """An audit of the whole feed."""
    Pipeline(dialysis_engine, database).backfill(feed.visits, MemoryStore())
    return empty_database_url
