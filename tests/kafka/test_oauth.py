"""OAUTHBEARER, with tokens from an OIDC endpoint or from a stand-in for MSK's signer."""

import asyncio
import ssl
import sys
import time
from types import SimpleNamespace

import pytest
from aiokafka.errors import KafkaError

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.metadata import describe
from clinicwatch.local.kafka import free_port
from tests.gateway.messages import FEED_CONFIG
from tests.gateway.process import running_gateway
from tests.kafka.hosted import IdentityProvider, self_signed_certificate, serving, signed_token
from tests.rig import SHORT_TIMEOUTS, deployment, wait_until

OAUTH = "CLINICWATCH_KAFKA_OAUTHBEARER_"
SIGNER = "aws_msk_iam_sasl_signer.MSKAuthTokenProvider"
MESSAGE = (
    "MSH|^~\\&|CHART|north|||20260101080000||ORU^R01|1|P|2.5.1\rPID|1||simulated^^^NORTH^MR\r"
    "OBR|1||v1|panel|||20260101080000+0000\rOBX|1|NM|8310-5||36.8|Cel|||||F\r"
)


@pytest.fixture
def configured(monkeypatch):
    """A function that sets variables, and returns the Kafka settings that they give."""

    def configure(env, broker="127.0.0.1:9092"):
        for name, value in env.items():
            monkeypatch.setenv(name, value)
        return Kafka.at(env.get("CLINICWATCH_BROKER", broker))

    return configure


@pytest.fixture
def clock(monkeypatch):
    """The clock by which tokens are renewed. It runs `ahead` seconds ahead of the broker's."""
    clock = SimpleNamespace(ahead=0, sleep=time.sleep)
    clock.time = lambda: time.time() + clock.ahead
    for module in "oauth", "token_sources":
        monkeypatch.setattr(f"clinicwatch.kafka.{module}.time", clock)
    return clock


def token_of(kafka):
    return asyncio.run(kafka.tokens.token())


def failure_of(kafka):
    with pytest.raises(KafkaError):
        token_of(kafka)
    assert "horse" not in str(kafka.tokens.failure())
    return kafka.tokens.failure()


def test_commands_go_on_through_expiries_and_an_outage_of_the_token_endpoint(
    hosted, identity_provider, empty_database_url, model_dir, feed, dialysis_engine, tmp_path
):
    provider = identity_provider
    with deployment(hosted.plain, empty_database_url, model_dir, tmp_path, partitions=0) as rig:
        rig.env |= hosted.oauth_env | provider.env
        rig.run("init", "--partitions", 2)

        provider.lifetime = 3
        provider.fixed_reply = 503, {}
        worker = rig.start(timeouts=SHORT_TIMEOUTS)
        rig.wait(lambda: "is unavailable: HTTP 503; trying again" in worker.log)
        provider.fixed_reply = None
        rig.wait(worker.is_ready)
        log_length = len(worker.log)

        *parts, last_part = feed.visits.iter_slices(len(feed.visits) // 4 + 1)
        for part in parts:
            rig.publish(part)
            rig.drain()
            issued = len(provider.issued)
            rig.wait(lambda: len(provider.issued) > issued)  # noqa: B023
        assert "starting over" not in worker.log[log_length:]

        log_length = len(worker.log)
        provider.fixed_reply = 503, {}
        rig.wait(lambda: "is unavailable: HTTP 503; trying again" in worker.log[log_length:])
        rig.publish(last_part)
        provider.fixed_reply = None
        rig.assert_undisturbed(dialysis_engine, feed.visits)
        assert worker.stop() == 0

        with running_gateway(rig, feed=FEED_CONFIG) as gateway:
            gateway.send_until_accepted(MESSAGE)
            issued = len(provider.issued)
            wait_until(lambda: len(provider.issued) > issued + 1)
            gateway.send_until_accepted(MESSAGE)

        provider.lifetime = 3600
        assert rig.run("alerts", "--exit").stdout
        assert rig.status()["lag"] >= 2
        logs = worker.log + gateway.log
        assert not any(secret in logs for secret in ("horse", *provider.issued))


@pytest.mark.parametrize(
    ("change", "error_type", "message"),
    [
        ({"CLIENT_SECRET": "wrong-horse"}, InputError, "refused the credentials.*invalid_client"),
        ({"SCOPE": "another-audience"}, InputError, "broker rejected the token.*invalid_token"),
        (
            {"TOKEN_ENDPOINT_URL": "http://127.0.0.1:{}/"},
            UnavailableError,
            "token endpoint.*answer",
        ),
    ],
)
def test_failed_login_is_named(hosted, identity_provider, configured, change, error_type, message):
    changed = {OAUTH + name: value.format(free_port()) for name, value in change.items()}
    kafka = configured(hosted.oauth_env | identity_provider.env | changed)
    with pytest.raises(InputError, match=message) as raised:
        asyncio.run(topics.find(kafka, "any"))
    assert raised.type is error_type
    assert not any(secret in str(raised.value) for secret in ("horse", *identity_provider.issued))


def test_running_client_uses_each_new_token_and_outlasts_a_rejected_one(
    hosted, identity_provider, configured, clock
):
    kafka = configured(hosted.oauth_env | identity_provider.env)
    bad_token = signed_token(3600, "another-audience")

    async def scenario():
        async with kafka.connected(kafka.admin()) as admin:
            await describe(admin, "any")
            # The first token is still good, so only a new login can fail.
            identity_provider.fixed_reply = 200, {"access_token": bad_token, "expires_in": 3600}
            clock.ahead += 3000
            wait_until(lambda: kafka.tokens.current() == bad_token)
            rejection = pytest.raises(UnavailableError, match="the broker rejected the token")
            with rejection, kafka.explained():
                await describe(admin, "any")

            identity_provider.fixed_reply = None
            clock.ahead += 60
            wait_until(lambda: kafka.tokens.current() != bad_token)
            await describe(admin, "any")
            assert kafka.tokens.failure() is None

    asyncio.run(scenario())


def test_token_is_cached_and_implies_tls(identity_provider, configured):
    extensions = {OAUTH + "EXTENSIONS": "logicalCluster=lkc-1, identityPoolId=pool-2"}
    kafka = configured(identity_provider.env | extensions)
    assert (kafka.protocol, kafka.mechanism) == ("SASL_SSL", "OAUTHBEARER")
    assert identity_provider.requests == 0
    assert [token_of(kafka)] == [token_of(kafka)] == identity_provider.issued
    assert kafka.tokens.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}
    assert "horse" not in repr(kafka)


@pytest.mark.slow
def test_token_is_renewed_early_and_kept_while_that_fails(identity_provider, configured, clock):
    kafka = configured(identity_provider.env)
    first = token_of(kafka)
    identity_provider.fixed_reply = 503, {}
    clock.ahead = 0.9 * identity_provider.lifetime
    wait_until(lambda: identity_provider.requests > 1)
    assert token_of(kafka) == first
    assert kafka.tokens.failure() is None
    identity_provider.fixed_reply = None
    wait_until(lambda: token_of(kafka) != first)


@pytest.mark.parametrize(
    ("reply", "error_type", "message"),
    [
        ((429, {}), UnavailableError, "HTTP 429"),
        ((400, {"error": "invalid_scope"}), InputError, "refused the scope"),
        ((401, {"error": "your horse"}), InputError, "credentials of client clinic: HTTP 401"),
        ((302, {}), InputError, "HTTP 302 without a usable token"),
        ((200, "a page about a horse"), InputError, "without a usable token"),
        ((200, {"access_token": "a\x01horse"}), InputError, "without a usable token"),
    ],
)
def test_reply_without_a_token_is_explained(
    identity_provider, configured, reply, error_type, message
):
    identity_provider.fixed_reply = reply
    failure = failure_of(configured(identity_provider.env))
    assert type(failure) is error_type
    assert message in str(failure)


@pytest.mark.parametrize("lifetime", [{}, {"expires_in": "3599"}])
def test_lifetime_may_be_text_or_absent(identity_provider, configured, lifetime):
    identity_provider.fixed_reply = 200, {"access_token": "opaque"} | lifetime
    assert token_of(configured(identity_provider.env)) == "opaque"


def test_token_endpoint_must_have_a_trusted_certificate(configured, tmp_path):
    key, certificate = self_signed_certificate(tmp_path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    provider = IdentityProvider()
    provider.socket = context.wrap_socket(provider.socket, server_side=True)
    url = f"https://127.0.0.1:{provider.server_port}/token"
    env = provider.env | {OAUTH + "TOKEN_ENDPOINT_URL": url, "no_proxy": "127.0.0.1"}
    with serving(provider):
        assert "is not trusted" in str(failure_of(configured(env)))
        trusting = configured({"CLINICWATCH_KAFKA_HTTPS_CA_LOCATION": str(certificate)})
        assert token_of(trusting) in provider.issued


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("CLIENT_SECRET", ""),
        ("TOKEN_ENDPOINT_URL", "http://login.invalid/horse"),
        ("TOKEN_ENDPOINT_URL", "https://user:horse@login.invalid/"),
        ("TOKEN_ENDPOINT_URL", "https://login.invalid:99999/horse"),
        ("TOKEN_ENDPOINT_URL", "https://login..invalid/horse"),
        ("TOKEN_ENDPOINT_URL", "horse"),
        ("EXTENSIONS", "horse"),
        ("EXTENSIONS", "auth=horse"),
    ],
)
def test_bad_variable_is_named_and_not_repeated(identity_provider, configured, name, value):
    with pytest.raises(InputError, match=OAUTH + name) as raised:
        configured(identity_provider.env | {OAUTH + name: value})
    assert "horse" not in str(raised.value)


@pytest.fixture
def signer(monkeypatch):
    """A stand-in for the signer's module, so that the AWS SDK is never loaded."""
    module = SimpleNamespace()
    module.generate_auth_token = lambda region: (f"for-{region}", 1000 * (time.time() + 900))
    monkeypatch.setitem(sys.modules, SIGNER, module)
    monkeypatch.setenv("CLINICWATCH_KAFKA_MECHANISM", "AWS_MSK_IAM")
    monkeypatch.delenv("AWS_REGION", raising=False)
    return module


def test_signers_token_logs_in(hosted, signer, configured):
    signer.generate_auth_token = lambda region: (signed_token(900), 1000 * (time.time() + 900))
    kafka = configured(hosted.oauth_env | {"AWS_REGION": "eu-west-2"})
    assert asyncio.run(topics.find(kafka, "any")) is None


def test_signer_is_given_the_brokers_region(signer, configured):
    with pytest.raises(InputError, match="needs AWS_REGION"):
        configured({})
    assert token_of(configured({"AWS_REGION": "us-east-1"})) == "for-us-east-1"
    for service in "kafka", "kafka-serverless":  # These names are only parsed.
        kafka = configured({}, f"b-1.made-up.c2.{service}.eu-west-2.amazonaws.com:9098")
        assert token_of(kafka) == "for-eu-west-2"


def test_signer_that_fails_or_is_missing_is_named(signer, configured, monkeypatch):
    def fail(region):
        raise ValueError("horse")

    signer.generate_auth_token = fail
    assert "no usable AWS credentials" in str(failure_of(configured({"AWS_REGION": "eu-west-2"})))
    monkeypatch.setitem(sys.modules, SIGNER, None)
    with pytest.raises(InputError, match="pip install aws-msk-iam-sasl-signer-python"):
        configured({})
