import pytest

from tests.cli.calls import call


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        capsys.readouterr()
        assert call(*arguments) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run
