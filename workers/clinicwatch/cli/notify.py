"""The command `notify`."""


def notify() -> None:
    """Not built yet."""
    raise NotImplementedError
