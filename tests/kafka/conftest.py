"""Fixtures for the tests of hosted brokers."""

import pytest

from tests.kafka.hosted import IdentityProvider, hosted_kafka, serving


@pytest.fixture(scope="session")
def hosted(need_kafka, tmp_path_factory):
    return need_kafka(hosted_kafka(tmp_path_factory.mktemp("hosted")))


@pytest.fixture
def identity_provider():
    with serving(IdentityProvider()) as server:
        yield server
