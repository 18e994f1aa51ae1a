"""Makes a full disk an ordinary error, with one line and status 2, wherever a command meets it."""

import io
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from clinicwatch.errors import InputError, explain_full_disk, full_disk_cause


class _StandardOutput(io.FileIO):
    """Standard output, which names itself when it is full."""

    def write(self, data: Any) -> int:
        with explain_full_disk("standard output"):
            return super().write(data)


@contextmanager
def explain_any_full_disk() -> Iterator[None]:
    """Run a command, and raise `InputError` if a disk is full. Its output is flushed at the end."""
    stdout = sys.stdout
    if isinstance(stdout, io.TextIOWrapper) and stdout is sys.__stdout__:
        sys.stdout = io.TextIOWrapper(
            io.BufferedWriter(_StandardOutput(stdout.fileno(), "w", closefd=False)),
            stdout.encoding,
            stdout.errors,
            line_buffering=stdout.line_buffering or stdout.write_through,
        )
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # Commands explain errors in their own files, so any other file is a temporary one.
        place = f"a temporary file in {os.environ.get('TMPDIR', '/tmp')}"
        if explained := as_input_error(error, place):
            raise explained from error
        raise
    finally:
        if sys.stdout:
            with suppress(BrokenPipeError):
                sys.stdout.flush()


def discard_unwritable_output() -> None:
    """Drop buffered output that cannot be written. Python would otherwise exit with status 120."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except (InputError, OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def as_input_error(error: Exception, default_place: object) -> InputError | None:
    """Explain a full disk that a library met, or return None if the error is something else.

    `default_place` is named if the error does not show what was being written.
    """
    if isinstance(error, FileNotFoundError) and "No usable temporary directory" in str(error):
        return InputError(f"{error.strerror}; set TMPDIR to a folder with room")
    if not (cause := full_disk_cause(error)):
        return None
    frames = traceback.walk_tb(error.__traceback__)
    if isinstance(error, OSError) and error.filename:
        place = error.filename
    elif any(frame.f_globals.get("__name__") == "numba.core.caching" for frame, _ in frames):
        place = "compiled code to NUMBA_CACHE_DIR, or else to the installation's __pycache__"
    else:
        place = default_place
    return InputError(f"cannot write {place}: {cause}")
