"""Kafka's connection settings, the names of the topics, and the clients made from them."""

import re
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import aiokafka.client
import aiokafka.conn
import aiokafka.consumer.fetcher
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka import credentials, oauth, variables
from clinicwatch.kafka.record_batches import BatchReader

_AUTHORIZATION_ERRORS = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
)

# These patches apply to every aiokafka client in the process, including Faust's, because aiokafka
# has no option for any of them. Without the first, it asks brokers to create any missing topic
# with their default settings. `record_batches` and `oauth` explain the others.
aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)
aiokafka.consumer.fetcher.MemoryRecords = BatchReader
aiokafka.conn.AIOKafkaConnection = oauth.Connection


@dataclass(frozen=True)
class Topics:
    """The names of one deployment's topics and of its consumer group."""

    prefix: str = "clinic"

    @property
    def visits(self) -> str:
        return f"{self.prefix}.visits"

    @property
    def alerts(self) -> str:
        return f"{self.prefix}.alerts"

    @property
    def updates(self) -> str:
        return f"{self.prefix}.alerts.updates"

    @property
    def dead(self) -> str:
        return f"{self.prefix}.visits.dead"

    @property
    def changelog(self) -> str:
        return f"{self.prefix}.patients.changelog"

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.visits, self.alerts, self.updates, self.dead, self.changelog

    @property
    def group(self) -> str:
        return f"{self.prefix}.workers"


class _Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        """Send to a broker that answers, since a dead one stays listed for some seconds."""
        if node_id is None:
            for broker in self._client.cluster.brokers():
                if await self._client.ready(broker.nodeId):
                    return await super()._send_request(request, broker.nodeId)
        return await super()._send_request(request, node_id)


@dataclass(frozen=True)
class Kafka:
    """The address of a cluster and the credentials for it. It makes aiokafka clients."""

    servers: tuple[str, ...]
    topics: Topics = Topics()
    protocol: str = "PLAINTEXT"
    tls: ssl.SSLContext | None = None
    mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: oauth.TokenProvider | None = None

    @classmethod
    def at(cls, broker: str) -> "Kafka":
        """Return the settings for `broker`, which is HOST:PORT, or several with commas.

        The topic prefix and the credentials come from the environment.
        """
        servers = tuple(server.strip() for server in broker.split(","))
        for server in servers:
            address = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", server)
            if not address or int(address[1]) > 65535:
                raise InputError("the broker must be HOST:PORT, or several with commas")
        prefix = variables.TOPIC_PREFIX.read() or Topics.prefix
        if not re.fullmatch(r"[\w.-]{1,200}", prefix, re.ASCII):
            raise InputError("CLINICWATCH_TOPIC_PREFIX may hold letters, digits, . _ and - only")

        protocol = credentials.protocol()
        tokens = credentials.token_provider(servers)
        username = None if tokens else variables.USERNAME.read()
        password = None if tokens else variables.PASSWORD.read()
        if protocol.startswith("SASL") and not (tokens or (username and password)):
            raise InputError("SASL needs CLINICWATCH_KAFKA_USERNAME and CLINICWATCH_KAFKA_PASSWORD")
        tls = credentials.tls_context() if protocol.endswith("SSL") else None
        mechanism = credentials.mechanism()
        if mechanism in credentials.TOKEN_MECHANISMS:
            # MSK takes its IAM tokens as OAUTHBEARER. Without SASL, the mechanism goes unused.
            mechanism = "OAUTHBEARER" if tokens else "PLAIN"
        return cls(servers, Topics(prefix), protocol, tls, mechanism, username, password, tokens)

    def admin(self) -> AIOKafkaAdminClient:
        return _Admin(**self._client_options())

    def producer(self, *, idempotent: bool = True, **options: Any) -> AIOKafkaProducer:
        """Return a producer. Unless it is idempotent, a retry can repeat a record."""
        options = {"acks": "all", "enable_idempotence": idempotent} | options
        return AIOKafkaProducer(**self._client_options(), **options)

    def consumer(self, **options: Any) -> AIOKafkaConsumer:
        options = {"isolation_level": "read_committed"} | options
        return AIOKafkaConsumer(**self._client_options(), **options)

    @asynccontextmanager
    async def connected(self, client: Any) -> AsyncIterator[Any]:
        """Start a client, explain its errors as `explained` does, and close it afterwards."""
        try:
            with self.explained():
                try:
                    await client.start()
                except errors.KafkaConnectionError:
                    await self._raise_connection_error()
                    raise
                yield client
        finally:
            await (client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())

    @contextmanager
    def explained(self, permission: str | None = None) -> Iterator[None]:
        """Turn aiokafka's errors into `UnavailableError` if a retry may help, else `InputError`.

        `permission` is the one that the block needs, such as "Write on topic clinic.alerts".
        The error names it if the broker denies access.
        """
        try:
            yield
        except TimeoutError:
            raise self.unavailable_error(f"{self} does not answer in time") from None
        except errors.KafkaError as error:
            if permission and isinstance(error, _AUTHORIZATION_ERRORS):
                raise self.permission_error(permission) from None
            if isinstance(error, errors.UnknownTopicOrPartitionError):
                raise self.unavailable_error(
                    f"{self} lacks a topic; `clinicwatch init` creates it"
                ) from None
            if error.retriable or isinstance(error, errors.KafkaTimeoutError):
                raise self.unavailable_error(f"{self} does not answer: {error}") from None
            raise InputError(f"{self} refused: {error}") from None

    def unavailable_error(self, symptom: str) -> UnavailableError:
        """Return the error for a request that got no answer, naming a failed login as its cause.

        A client that has logged in before waits even if it is refused, since that may pass.
        """
        if self.tokens and (failure := self.tokens.failure()):
            return UnavailableError(f"cannot log in to {self}: {failure}")
        return UnavailableError(symptom)

    def permission_error(self, permissions: str) -> InputError:
        who = f"user {self.username}" if self.username else "this client"
        return InputError(f"{self} denies {who} the right {permissions}; add an ACL that allows it")

    def __str__(self) -> str:
        return f"Kafka at {','.join(self.servers)} ({self.protocol})"

    async def _raise_connection_error(self) -> None:
        """Connect once more, to raise the real reason why a client could not start.

        aiokafka says only that it could not connect, even when TLS or the login failed.
        """
        host, _, port = self.servers[0].rpartition(":")
        try:
            connection = await create_conn(
                host.strip("[]"), int(port), **self._connection_options()
            )
            connection.close()
        except ssl.SSLError as error:
            raise InputError(f"TLS with {self} failed: {error}") from None
        except OSError as error:
            raise UnavailableError(
                f"{self} does not answer: {error.strerror or repr(error)}"
            ) from None
        except errors.KafkaError:
            if self.tokens and (failure := self.tokens.failure()):
                raise type(failure)(f"cannot log in to {self}: {failure}") from None
            raise

    def _client_options(self) -> dict[str, Any]:
        return self._connection_options() | {"bootstrap_servers": list(self.servers)}

    def _connection_options(self) -> dict[str, Any]:
        return {
            "client_id": "clinicwatch",
            "request_timeout_ms": 20_000,
            "security_protocol": self.protocol,
            "ssl_context": self.tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
            "sasl_oauth_token_provider": self.tokens,
        }
