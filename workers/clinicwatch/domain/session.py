"""The session rule: the readings within a span of a first one count as one visit."""


def is_after_session(time: int, start: int, span: int) -> bool:
    """Return whether a time is too late for the session that began at `start`, in microseconds."""
    return time - start > span
