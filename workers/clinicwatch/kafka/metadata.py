"""A cluster's metadata, with the topic ids that tell a topic from a deleted one of the same name.

Kafka has given ids since 2.8, in version 10 of its Metadata request. aiokafka stops at version 5,
so this module defines the request and its response.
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

MAX_DEFAULT_REPLICAS = 3
# Each operation's bit in the mask of a topic's authorised operations.
_OPERATION_BITS = {"Read": 1 << 3, "Write": 1 << 4, "Describe": 1 << 8, "DescribeConfigs": 1 << 10}


@dataclass(frozen=True)
class Topic:
    """A topic's metadata. Two readings are equal unless it was recreated or gained partitions."""

    id: UUID
    partitions: int
    replicas: int = field(compare=False)
    operations: int = field(compare=False)  # a bit mask; negative if the broker does not say


class Cluster(NamedTuple):
    """What a cluster says about the topics that were asked for."""

    live_brokers: int
    topics: dict[str, Topic]
    hidden: set[str]  # topics that we may not describe, and which therefore may or may not exist

    @property
    def recommended_replicas(self) -> int:
        return min(self.live_brokers, MAX_DEFAULT_REPLICAS)

    def allows(self, operation: str, name: str) -> bool:
        """Return whether the ACLs allow us this operation on a topic.

        For a topic that does not exist, Kafka says only whether we may describe it.
        """
        if topic := self.topics.get(name):
            return topic.operations < 0 or bool(topic.operations & _OPERATION_BITS[operation])
        return name not in self.hidden


async def describe(admin: AIOKafkaAdminClient, *names: str) -> Cluster:
    """Return the metadata of these topics. One that does not exist is left out."""
    try:
        response = await admin._send_request(_MetadataRequest(tuple(dict.fromkeys(names))))
    except NotImplementedError:
        raise InputError("clinicwatch needs Kafka 2.8 or later") from None
    cluster = Cluster(len(response.brokers), {}, set())
    for error_code, name, topic_id, _, partitions, operations, _ in response.topics:
        if not error_code:
            replicas = min(len(nodes) for _, _, _, _, nodes, *_ in partitions)
            cluster.topics[name] = Topic(topic_id, len(partitions), replicas, operations)
        elif error_code == errors.TopicAuthorizationFailedError.errno:
            cluster.hidden.add(name)
        elif error_code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(error_code)(name)
    return cluster


class _Uuid:
    @staticmethod
    def encode(value: UUID) -> bytes:
        return value.bytes

    @staticmethod
    def decode(data: BytesIO) -> UUID:
        return UUID(bytes=data.read(16))


_TEXT = CompactString("utf-8")
_NODES = CompactArray(Int32)
_TAGS = ("tags", TaggedFields)
_BROKERS = CompactArray(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
_PARTITIONS = CompactArray(
    ("error", Int16),
    ("index", Int32),
    ("leader", Int32),
    ("epoch", Int32),
    ("replicas", _NODES),
    ("in_sync", _NODES),
    ("offline", _NODES),
    _TAGS,
)
_TOPICS = CompactArray(
    ("error", Int16),
    ("name", _TEXT),
    ("id", _Uuid),
    ("internal", Boolean),
    ("partitions", _PARTITIONS),
    ("operations", Int32),
    _TAGS,
)


class _ResponseV10(Response):
    API_KEY = 3
    API_VERSION = 10
    SCHEMA = Schema(
        ("throttle", Int32),
        ("brokers", _BROKERS),
        ("cluster", _TEXT),
        ("controller", Int32),
        ("topics", _TOPICS),
        ("operations", Int32),
        _TAGS,
    )


class _RequestV10(RequestStruct):
    API_KEY = 3
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _ResponseV10
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _Uuid), ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class _MetadataRequest(Request[_RequestV10]):
    API_KEY = 3

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def build(self, struct: type[_RequestV10]) -> _RequestV10:
        topics: list[tuple[object, ...]] = [(UUID(int=0), name, {}) for name in self.names]
        return struct(
            topics=topics,
            allow_auto_topic_creation=False,
            include_cluster_authorized_operations=False,
            include_topic_authorized_operations=True,
            tags={},
        )
