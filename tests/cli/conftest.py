import pytest

from tests.cli.calls import call


@pytest.fixture
def run(capsys):
    """A function that runs a command here, checks its exit status and returns its output."""

    def run(*arguments, code=0):
        capsys.readouterr()
        assert call(*arguments) == code, capsys.readouterr().err
        return capsys.readouterr()

    return run
