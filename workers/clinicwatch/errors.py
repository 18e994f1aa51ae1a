"""The error that a user can mend."""


class InputError(Exception):
    """A file, option, model or server is unusable. Commands print the message and exit 2."""
