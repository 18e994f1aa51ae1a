"""A topic's id, which tells a topic from an earlier one of the same name.

Kafka has given ids since 2.8, in version 10 of its Metadata request. aiokafka stops at version 5.
"""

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


class Topic(NamedTuple):
    id: UUID
    partitions: int


async def describe(admin: AIOKafkaAdminClient, *names: str) -> dict[str, Topic]:
    """Those of the named topics that exist."""
    try:
        response = await admin._send_request(_Metadata(names))
    except NotImplementedError:
        raise InputError("clinicwatch needs Kafka 2.8 or later") from None
    topics = {}
    for code, name, topic_id, _, partitions, *_ in response.topics:
        if not code:
            topics[name] = Topic(topic_id, len(partitions))
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return topics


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
        return struct([(UUID(int=0), name, {}) for name in self.names], False, False, False, {})
