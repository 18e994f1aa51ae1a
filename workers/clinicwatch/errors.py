"""The errors that a user can fix, as opposed to bugs."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """A file, option, model or server is unusable. Commands print the message and exit 2."""


class UnavailableError(InputError):
    """Postgres or Kafka does not answer. A worker waits for it; other commands give up."""


def full_disk_cause(error: BaseException) -> str | None:
    """Return the system's words for a full disk or quota, if that is what the error says.

    The text is searched, because polars, XGBoost and RocksDB do not pass the error's number on.
    """
    causes = map(os.strerror, (errno.ENOSPC, errno.EDQUOT))
    return next((cause for cause in causes if cause in str(error)), None)


@contextmanager
def explain_full_disk(place: object) -> Iterator[None]:
    """Turn the error of a full disk into an `InputError` that names the place being written."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if cause := full_disk_cause(error):
            raise InputError(f"cannot write {place}: {cause}") from error
        raise
