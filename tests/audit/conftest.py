import pytest

from clinicwatch.pipeline import MemoryStore, Pipeline


@pytest.fixture
def url(database, empty_database_url, dialysis_monitor, feed):
    """An audit of the whole feed."""
    Pipeline(dialysis_monitor, database).backfill(feed.visits, MemoryStore())
    return empty_database_url
