"""Fixtures for all the tests: real servers, a trained model and a simulated cohort."""

import logging
import os
import shutil
from contextlib import ExitStack

import pytest
from hypothesis import settings

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.log import Log
from tests.rig import deployment
from tests.trained_model import model_directory

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # The commands do the same.

# A developer's own deployment must not leak into the commands under test.
for name in [name for name in os.environ if name.startswith("CLINICWATCH_")]:
    if not name.startswith("CLINICWATCH_TEST_"):
        del os.environ[name]
# Brokers that live for minutes gain nothing from Java's optimising compiler, and start slower.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A test gets the marker if it uses the fixture, directly or through another fixture.
MARKER_OF_FIXTURE = {
    "postgres": "postgres",
    "broker": "kafka",
    "need_kafka": "kafka",
    "browser": "browser",
}


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests before `-m` selects among them, and put the selected ones in order after."""
    for item in items:
        fixtures = MARKER_OF_FIXTURE.keys() & set(getattr(item, "fixturenames", ()))
        for marker in {MARKER_OF_FIXTURE[fixture] for fixture in fixtures}:
            item.add_marker(marker)
    yield
    if hasattr(config, "workerinput"):  # This is one of pytest-xdist's processes.
        items[:] = with_kafka_tests_early(items)


def with_kafka_tests_early(items):
    """Return the tests with half of the Kafka tests at the start, and half from the middle on.

    Each process begins with an equal slice of the list. Kafka tests mostly wait, so this has two
    processes start on them while the others compute.
    """
    kafka_tests = [item for item in items if item.get_closest_marker("kafka")]
    others = [item for item in items if not item.get_closest_marker("kafka")]
    first_half, second_half = kafka_tests[::2], kafka_tests[1::2]
    middle = max(0, len(items) // 2 - len(first_half))
    return [*first_half, *others[:middle], *second_half, *others[middle:]]


@pytest.fixture(scope="session")
def postgres():
    """The URL of a Postgres server, for its superuser."""
    with servers.postgres() as url:
        yield url


@pytest.fixture(scope="session")
def migrated_template(postgres):
    """The URL of a migrated database. Copying it is quicker than running the migrations."""
    with servers.scratch_database(postgres) as url:
        migrate(url).engine.dispose()  # Postgres copies only a database that has no connections.
        yield url


@pytest.fixture
def database_template(request):
    """The URL of the database that the test's own is copied from, if any."""
    migrated = "database" in request.fixturenames
    return request.getfixturevalue("migrated_template") if migrated else None


@pytest.fixture
def empty_database_url(postgres, database_template):
    """The URL of the test's own database. It has no tables, unless the test uses `database`."""
    with servers.scratch_database(postgres, database_template) as url:
        yield url


@pytest.fixture
def database(empty_database_url):
    """A migrated audit database with no rows. Its URL is `empty_database_url`."""
    database = migrate(empty_database_url)
    yield database
    database.engine.dispose()


@pytest.fixture(scope="session")
def need_kafka():
    """A function that enters a Kafka context from `servers`, and leaves it when the run ends.

    If Kafka cannot start, the function skips the test, or fails it in CI.
    """
    with ExitStack() as stack:

        def enter(server):
            try:
                return stack.enter_context(server)
            except InputError as error:
                servers.skip_or_fail(f"no Kafka: {error}")

        yield enter


@pytest.fixture(scope="session")
def broker(need_kafka):
    """The address of the Kafka that the tests in this process share."""
    return need_kafka(servers.kafka())


@pytest.fixture(scope="session")
def model_dir(tmp_path_factory):
    """A copy of the trained model's directory, so that no test can damage the cached one."""
    return shutil.copytree(model_directory(), tmp_path_factory.mktemp("trained") / "model")


@pytest.fixture(scope="session")
def dialysis_model(model_dir):
    return TrainedModel.load(model_dir)


@pytest.fixture(scope="session")
def dialysis_engine(dialysis_model):
    return Engine(dialysis_model)


@pytest.fixture(scope="session")
def feed():
    """A simulated cohort of patients that the model has not seen."""
    return simulate(patients=400, days=120, seed=2)


@pytest.fixture
def log(dialysis_engine, database, empty_database_url):
    return Log(dialysis_engine, database, empty_database_url)


@pytest.fixture
def rig(broker, empty_database_url, model_dir, tmp_path):
    with deployment(broker, empty_database_url, model_dir, tmp_path) as rig:
        yield rig
