"""Real servers and a small simulated cohort, for every test that asks for them."""

import logging
import os
from contextlib import ExitStack

import pytest
from hypothesis import settings

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests import servers
from tests.log import Log
from tests.rig import deployment

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # as in the commands

# A developer's own deployment must not leak into the commands under test.
for name in [name for name in os.environ if name.startswith("CLINICWATCH_")]:
    if not name.startswith("CLINICWATCH_TEST_"):
        del os.environ[name]
# Brokers that live for minutes gain nothing from Java's optimising compiler, and start slower.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Tests of the stream mostly wait, so two processes start on them while the others compute.

    Each of the four processes of `make test` begins with a quarter of this list.
    """
    waiting = [item for item in items if item.path.parent.name == "stream"]
    rest = [item for item in items if item not in waiting]
    first, second = waiting[::2], waiting[1::2]
    middle = len(items) // 2 - len(first)
    items[:] = [*first, *rest[:middle], *second, *rest[middle:]]


@pytest.fixture(scope="session")
def postgres():
    with servers.postgres() as url:
        yield url


@pytest.fixture
def empty_database_url(postgres):
    with servers.scratch_database(postgres) as url:
        yield url


@pytest.fixture
def database(empty_database_url):
    """A migrated audit. Its URL is `empty_database_url`."""
    database = migrate(empty_database_url)
    yield database
    database.engine.dispose()


@pytest.fixture(scope="session")
def need_kafka():
    """Enters a context that gives a Kafka, or skips the test. In CI nothing may be skipped."""
    with ExitStack() as stack:

        def enter(server):
            try:
                return stack.enter_context(server)
            except InputError as error:
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no Kafka: {error}")

        yield enter


@pytest.fixture(scope="session")
def broker(need_kafka):
    return need_kafka(servers.kafka())


@pytest.fixture(scope="session")
def dialysis_model():
    cohort = simulate(patients=1200, days=120, seed=1)
    return train(cohort.visits, load_profile("dialysis"), cohort.positives, cohort.incidence).model


@pytest.fixture(scope="session")
def model_dir(dialysis_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("trained") / "model"
    dialysis_model.save(path)
    return path


@pytest.fixture(scope="session")
def dialysis_engine(dialysis_model):
    return Engine(dialysis_model)


@pytest.fixture(scope="session")
def feed():
    """Patients that the model has not seen."""
    return simulate(patients=400, days=120, seed=2)


@pytest.fixture
def log(dialysis_engine, database, empty_database_url):
    return Log(dialysis_engine, database, empty_database_url)


@pytest.fixture
def rig(broker, empty_database_url, model_dir, tmp_path):
    with deployment(broker, empty_database_url, model_dir, tmp_path) as rig:
        yield rig
