"""What the cluster has, with each topic's id, which tells it from an earlier one of its name.

Kafka has given ids since 2.8, in version 10 of its Metadata request. aiokafka stops at version 5.
"""

from dataclasses import dataclass, field
from io import BytesIO
from typing import NamedTuple
from uuid import UUID

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Schema,
    TaggedFields,
)

from clinicwatch.errors import InputError

MOST_REPLICAS = 3
# The bits of a topic's authorised operations.
_OPERATIONS = {"Read": 1 << 3, "Write": 1 << 4, "Describe": 1 << 8, "DescribeConfigs": 1 << 10}


@dataclass(frozen=True)
class Topic:
    """Equal to a later sight of itself, unless it was made anew or gained partitions."""

    id: UUID
    partitions: int
    replicas: int = field(compare=False)
    operations: int = field(compare=False)  # negative if the broker does not say


class Cluster(NamedTuple):
    brokers: int  # that are up
    topics: dict[str, Topic]
    hidden: set[str]  # topics of which we may not even know whether they exist

    @property
    def replicas(self) -> int:
        """How many a topic should have."""
        return min(self.brokers, MOST_REPLICAS)

    def allows(self, operation: str, name: str) -> bool:
        """Of a topic that does not exist, Kafka says only whether we may describe it."""
        if topic := self.topics.get(name):
            return topic.operations < 0 or bool(topic.operations & _OPERATIONS[operation])
        return name not in self.hidden


async def describe(admin: AIOKafkaAdminClient, *names: str) -> Cluster:
    try:
        response = await admin._send_request(_Metadata(tuple(dict.fromkeys(names))))
    except NotImplementedError:
        raise InputError("clinicwatch needs Kafka 2.8 or later") from None
    cluster = Cluster(len(response.brokers), {}, set())
    for code, name, topic_id, _, partitions, operations, _ in response.topics:
        if not code:
            replicas = min(len(nodes) for _, _, _, _, nodes, *_ in partitions)
            cluster.topics[name] = Topic(topic_id, len(partitions), replicas, operations)
        elif code == errors.TopicAuthorizationFailedError.errno:
            cluster.hidden.add(name)
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return cluster


class _Uuid:
    @staticmethod
    def encode(value: UUID) -> bytes:
        return value.bytes

    @staticmethod
    def decode(data: BytesIO) -> UUID:
        return UUID(bytes=data.read(16))


_TEXT, _NODES, _TAGS = CompactString("utf-8"), CompactArray(Int32), ("tags", TaggedFields)
_BROKERS = CompactArray(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
_PARTITIONS = CompactArray(
    *(("error", Int16), ("number", Int32), ("leader", Int32), ("epoch", Int32)),
    *(("replicas", _NODES), ("in_sync", _NODES), ("offline", _NODES), _TAGS),
)
_TOPICS = CompactArray(
    *(("error", Int16), ("name", _TEXT), ("id", _Uuid), ("internal", Boolean)),
    *(("partitions", _PARTITIONS), ("operations", Int32), _TAGS),
)


class _Response(Response):
    API_KEY, API_VERSION = 3, 10
    SCHEMA = Schema(
        *(("throttle", Int32), ("brokers", _BROKERS), ("cluster", _TEXT), ("controller", Int32)),
        *(("topics", _TOPICS), ("operations", Int32), _TAGS),
    )


class _Request(RequestStruct):
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _Uuid), ("name", _TEXT), _TAGS)),
        *(("create", Boolean), ("cluster_rights", Boolean), ("topic_rights", Boolean), _TAGS),
    )


class _Metadata(Request[_Request]):
    API_KEY = 3

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def build(self, struct: type[_Request]) -> _Request:
        topics: list[tuple[object, ...]] = [(UUID(int=0), name, {}) for name in self.names]
        return struct(topics=topics, create=False, cluster_rights=False, topic_rights=True, tags={})
