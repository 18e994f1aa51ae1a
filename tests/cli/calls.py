"""A quicker way to call the command line than starting a process."""

import gc

import pytest

from clinicwatch.cli import main


def call(*arguments):
    """Run a command in this process, and return its exit status."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", ["clinicwatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
    gc.unfreeze()  # The command expects its process to end.
    return stopped.value.code
