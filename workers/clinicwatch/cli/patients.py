"""The command `patients`."""


def patients() -> None:
    """Not built yet."""
    raise NotImplementedError
