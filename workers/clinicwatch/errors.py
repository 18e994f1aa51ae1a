"""The errors that a user can fix, as opposed to bugs."""


class InputError(Exception):
    """A file, option, model or server is unusable. Commands print the message and exit 2."""


class UnavailableError(InputError):
    """Postgres or Kafka does not answer. A worker waits for it; other commands give up."""
