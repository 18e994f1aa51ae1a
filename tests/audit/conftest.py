import pytest

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests import servers


@pytest.fixture(scope="session")
def backfilled_template(postgres, migrated_template, dialysis_engine, feed):
    """The URL of an audit of the whole of `feed`. Copying it is quicker than a backfill."""
    with servers.scratch_database(postgres, migrated_template) as url:
        database = migrate(url)
        Pipeline(dialysis_engine, database).backfill(feed.visits, MemoryStore())
        database.engine.dispose()
        yield url


@pytest.fixture
def database_template(request, database_template):
    backfilled = "url" in request.fixturenames
    return request.getfixturevalue("backfilled_template") if backfilled else database_template


@pytest.fixture
def url(database, empty_database_url):
    """The URL of `database`, which then holds the whole of `feed`."""
    return empty_database_url
