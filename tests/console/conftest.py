import pytest

from clinicwatch.console.access import Access
from tests.console.audit_builder import AuditBuilder
from tests.console.client import WAIT_FOR_SCANS, running_console


@pytest.fixture
def audit(database, dialysis_model):
    return AuditBuilder(database, dialysis_model)


@pytest.fixture
def cache_settings():
    """The settings of `console`. A test overrides them by parametrizing this name."""
    return WAIT_FOR_SCANS


@pytest.fixture
def console(database, empty_database_url, cache_settings):
    with running_console(empty_database_url, Access.of("127.0.0.1"), cache_settings) as client:
        yield client
