import pytest

from clinicwatch.cli import main


def call(*arguments):
    """The command line, in this process. Returns its exit status."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", ["clinicwatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
    return stopped.value.code
