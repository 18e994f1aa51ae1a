import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the doctest of `detect` as slow, for the reason in cases.py. It cannot mark itself."""
    for item in items:
        if item.name == "skf.detection.detect":
            item.add_marker(pytest.mark.slow)
