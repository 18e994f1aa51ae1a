import pytest

from clinicwatch.console.access import Access
from tests.console.ward import Ward, console_on


@pytest.fixture
def ward(database, dialysis_model):
    return Ward(database, dialysis_model)


@pytest.fixture
def console(database, empty_database_url):
    with console_on(empty_database_url, Access.of("127.0.0.1")) as client:
        yield client
