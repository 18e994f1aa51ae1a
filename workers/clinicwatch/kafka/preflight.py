"""Checks that the topics are configured safely, and that the ACLs let us use them."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.group import HeartbeatRequest

from clinicwatch.domain.problem import Problem
from clinicwatch.errors import InputError
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.kafka.metadata import Cluster, describe
from clinicwatch.kafka.topic_settings import Setting, create_topic, min_in_sync, wanted_settings

log = logging.getLogger(__name__)

_CHECKED_SETTINGS = ("cleanup.policy", "min.insync.replicas", "message.timestamp.type")
# The names of the settings that the broker refuses, by topic id. A process asks once for a topic.
_refused_by_topic: dict[UUID, set[str]] = {}


class Permission(NamedTuple):
    """An operation on a resource, in the words of Kafka's ACLs."""

    operation: str
    resource_type: str  # "topic" or "group"
    name: str

    def __str__(self) -> str:
        return f"{self.operation} on {self.resource_type} {self.name}"


def required_permissions(topics: Topics) -> list[Permission]:
    """Return the permissions without which a worker cannot process visits."""
    return [
        Permission("Read", "topic", topics.visits),
        Permission("Read", "topic", topics.changelog),
        Permission("Write", "topic", topics.changelog),
        Permission("Read", "group", topics.group),
    ]


@dataclass(frozen=True)
class KafkaInspection:
    """The topics, their settings and our permissions, as they were at one moment."""

    kafka: Kafka
    cluster: Cluster
    settings: Mapping[str, Mapping[str, str]]  # by topic, for those whose settings we may read
    may_join_group: bool
    # The settings that each topic lacks and the broker refuses. Nobody can mend these, so they are
    # warnings in the log and not problems, except that a compacted visits topic is never used.
    refused: Mapping[str, set[str]] = field(default_factory=dict)

    def missing_permissions(self, permissions: Iterable[Permission]) -> list[Permission]:
        return [permission for permission in permissions if not self._allows(permission)]

    def require(self, permissions: Iterable[Permission] = ()) -> None:
        """Raise `InputError` if a permission is missing, or if the visits topic can drop visits."""
        if missing := self.missing_permissions(permissions):
            raise self.kafka.permission_error(", ".join(map(str, missing)))
        for problem in self.topic_problems():
            if problem.is_critical:
                raise InputError(problem.text)

    def topic_problems(self) -> list[Problem]:
        """Return the problems of the topics themselves, which are the same for every client."""
        return [*self._missing_topics(), *self._compaction_problems(), *self._replica_problems()]

    def permission_problems(self) -> list[Problem]:
        """Return a problem if a worker lacks permissions that it can work without.

        It goes on without its output topics, because the console still shows the alerts.
        """
        topics = self.kafka.topics
        outputs = topics.alerts, topics.updates, topics.dead
        wanted = [Permission("Write", "topic", name) for name in outputs]
        wanted += [Permission("DescribeConfigs", "topic", name) for name in topics.all_names]
        missing = self.missing_permissions(wanted)
        if not missing:
            return []
        advice = f"Grant the workers {', '.join(map(str, missing))}."
        return [Problem.of("missing_right", "The workers lack a right in Kafka.", advice)]

    def _allows(self, permission: Permission) -> bool:
        if permission.resource_type == "group":
            return self.may_join_group
        return self.cluster.allows(permission.operation, permission.name)

    def _missing_topics(self) -> Iterator[Problem]:
        may_exist = self.cluster.topics.keys() | self.cluster.hidden
        if missing := [name for name in self.kafka.topics.all_names if name not in may_exist]:
            yield Problem.of(
                "missing_topic",
                "A Kafka topic is missing.",
                f"Run clinicwatch init to create {', '.join(missing)}.",
            )

    def _compaction_problems(self) -> Iterator[Problem]:
        topics = self.kafka.topics
        policies = {
            name: settings.get("cleanup.policy", "") for name, settings in self.settings.items()
        }
        if "compact" in policies.get(topics.visits, ""):
            yield Problem.of(
                "compacted_visits",
                "Kafka may drop visits before they are checked.",
                f"{topics.visits} is compacted, which keeps only each patient's last visit.",
                "Set its cleanup.policy to delete.",
            )
        is_compacted = "compact" in policies.get(topics.changelog, "compact")
        if not is_compacted and "cleanup.policy" not in self.refused.get(topics.changelog, ()):
            yield Problem.of(
                "uncompacted_changelog",
                "Workers will be slow to recover.",
                f"Set the cleanup.policy of {topics.changelog} to compact, or delete the topic.",
            )

    def _replica_problems(self) -> Iterator[Problem]:
        wanted = self.cluster.recommended_replicas
        shortfalls = []
        for name, topic in sorted(self.cluster.topics.items()):
            in_sync = self.settings.get(name, {}).get("min.insync.replicas")
            can_be_set = "min.insync.replicas" not in self.refused.get(name, ())
            if topic.replicas < wanted:
                shortfalls.append(f"{name} has {topic.replicas}")
            elif can_be_set and in_sync and int(in_sync) < min_in_sync(wanted):
                shortfalls.append(f"{name} has min.insync.replicas={in_sync}")
        if shortfalls:
            yield Problem.of(
                "few_replicas",
                "Losing one Kafka broker could lose visits or alerts.",
                f"The cluster allows {wanted} replicas, {min_in_sync(wanted)} of them in sync, but",
                f"{', '.join(shortfalls)}. Reassign the partitions, and set min.insync.replicas.",
            )


async def inspect(kafka: Kafka, admin: AIOKafkaAdminClient) -> KafkaInspection:
    """Inspect the cluster through an admin client that is already connected."""
    with kafka.explained():
        cluster = await describe(admin, *kafka.topics.all_names)
        setting_names = dict.fromkeys(_CHECKED_SETTINGS)
        resources = [
            ConfigResource(ConfigResourceType.TOPIC, name, setting_names)
            for name in cluster.topics
            if cluster.allows("DescribeConfigs", name)
        ]
        settings = {
            name: {setting: value for setting, value, *_ in entries}
            for response in await admin.describe_configs(resources)
            for error_code, _, _, name, entries in response.resources
            if not error_code
        }
        # This heartbeat from an unknown member tests our permission on the group. Any broker
        # checks the ACL before it looks for the member.
        heartbeat = await admin._send_request(HeartbeatRequest(kafka.topics.group, -1, ""))
        refused = {
            name: await _refused_settings(kafka, admin, cluster, name, actual)
            for name, actual in settings.items()
        }
    may_join_group = heartbeat.error_code != errors.GroupAuthorizationFailedError.errno
    return KafkaInspection(kafka, cluster, settings, may_join_group, refused)


async def _refused_settings(
    kafka: Kafka, admin: AIOKafkaAdminClient, cluster: Cluster, name: str, actual: Mapping[str, str]
) -> set[str]:
    """Return the names of the settings that a topic lacks and the broker refuses, and warn once.

    The broker is asked to validate a new topic with the wanted settings, which creates nothing.
    """
    topic = cluster.topics[name]
    replicas = cluster.recommended_replicas
    wanted = wanted_settings(kafka.topics, name, replicas)
    lacking = [setting for setting in wanted if not setting.is_met_by(actual)]
    if lacking and topic.id not in _refused_by_topic:
        refused: list[Setting] = []
        try:
            refusal = await create_topic(
                admin, f"{name}.check", topic.partitions, replicas, wanted, validate_only=True
            )
            refused = [setting for setting in lacking if setting in refusal.settings]
        except errors.BrokerResponseError as error:
            if error.retriable:
                return set()
            # Otherwise the broker will not say, as when we lack the permission to create topics.
        for setting in refused:
            log.warning(
                "%s has %s=%s, and the broker refuses %s: %s",
                name,
                setting.name,
                actual[setting.name],
                setting.value,
                setting.risk,
            )
        _refused_by_topic[topic.id] = {setting.name for setting in refused}
    return _refused_by_topic.get(topic.id, set())


async def inspect_once(kafka: Kafka) -> KafkaInspection:
    """Connect, inspect the cluster and disconnect."""
    async with kafka.connected(kafka.admin()) as admin:
        return await inspect(kafka, admin)
