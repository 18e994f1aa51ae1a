import pytest

from tests.rig import deployment


@pytest.fixture
def rig(broker, empty_database_url, model_dir, tmp_path):
    with deployment(broker, empty_database_url, model_dir, tmp_path) as rig:
        yield rig
