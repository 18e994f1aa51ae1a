"""The line of progress that `make` shows while it installs."""

import sys

from tools.pip_progress import run, stage


def test_stage_names_a_package_but_never_its_address():
    output = ["Looking in indexes: https://user:secret@example.org\n"]
    assert stage(output) == "starting"
    output += ["Collecting polars==2.2 (from -r requirements.txt)\n", "  Downloading https://…\n"]
    assert stage(output) == "fetching polars"
    assert stage([*output, "Installing collected packages: a, b, c\n"]) == "unpacking 3 packages"


def test_output_is_shown_only_after_a_failure(capsys):
    for status in (0, 3):
        assert run([sys.executable, "-c", f"print('the cause'); exit({status})"]) == status
        assert ("the cause" in capsys.readouterr().err) == bool(status)
