"""What `--help` prints in a terminal of 80 columns."""

import re

import pytest

from clinicwatch.cli import COMMANDS
from tests.cli.calls import call
from tests.rig import ROOT

SURFACE = (ROOT / "surface/commands.txt").read_text()


@pytest.fixture
def help_of(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")

    def help_of(*command):
        assert call(*command, "--help") == 0
        text = capsys.readouterr().out
        assert max(map(len, text.splitlines())) <= 80
        return text

    return help_of


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_variables_are_named_in_full_and_plain_flags_show_no_type(command, help_of):
    text = help_of(command)
    variables = re.findall(rf"^{command} --\S+ reads (\w+)$", SURFACE, re.MULTILINE)
    assert set(variables) <= set(re.findall(r"\w+", text))
    plain_flags = re.findall(rf"^{command} (--\S+) takes no value$", SURFACE, re.MULTILINE)
    for flag in [*plain_flags, "--help"]:
        assert re.search(rf"{flag}( / --\S+)?\s\s+[A-Z]", text), flag


@pytest.mark.slow
def test_list_of_commands_gives_each_summary_in_full(help_of):
    listed = " ".join(help_of().split())
    for command in COMMANDS:
        summary = " ".join(help_of(command).split("\n\n")[1].split())
        assert f"{command} {summary}" in listed
