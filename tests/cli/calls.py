"""A quicker way to call the command line than starting a process."""

import pytest

from clinicwatch.cli import main


def call(*arguments):
    """Run a command in this process, and return its exit status."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", ["clinicwatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
    return stopped.value.code
