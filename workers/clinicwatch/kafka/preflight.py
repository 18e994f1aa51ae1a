"""Whether the topics are set up as they should be, and whether we may use them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.group import HeartbeatRequest

from clinicwatch.domain.problem import Problem
from clinicwatch.errors import InputError
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.kafka.metadata import Cluster, describe


class Permission(NamedTuple):
    """As Kafka's ACLs name it."""

    operation: str
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.operation} on {self.kind} {self.name}"


def required_permissions(topics: Topics) -> list[Permission]:
    """Without these a worker cannot check a visit."""
    return [
        Permission("Read", "topic", topics.visits),
        Permission("Read", "topic", topics.changelog),
        Permission("Write", "topic", topics.changelog),
        Permission("Read", "group", topics.group),
    ]


@dataclass(frozen=True)
class KafkaInspection:
    kafka: Kafka
    cluster: Cluster
    settings: Mapping[str, Mapping[str, str]]  # of the topics whose settings we may see
    in_group: bool

    def lacks(self, rights: Iterable[Permission]) -> list[Permission]:
        return [
            right
            for right in rights
            if not (
                self.in_group
                if right.kind == "group"
                else self.cluster.allows(right.operation, right.name)
            )
        ]

    def require(self, rights: Iterable[Permission] = ()) -> None:
        """Refuse to go on without these rights, or with a visits topic that drops visits."""
        if missing := self.lacks(rights):
            raise self.kafka.denial(", ".join(map(str, missing)))
        for problem in self.topic_problems():
            if problem.is_grave:
                raise InputError(problem.text)

    def topic_problems(self) -> list[Problem]:
        """What anybody who looks would find."""
        return [*self._missing(), *self._compaction(), *self._replicas()]

    def worker_problems(self) -> list[Problem]:
        """The rights without which a worker goes on, since the console still shows its alerts."""
        topics = self.kafka.topics
        outputs = topics.alerts, topics.updates, topics.dead
        wanted = [Permission("Write", "topic", name) for name in outputs]
        wanted += (Permission("DescribeConfigs", "topic", name) for name in topics.every)
        if not (missing := self.lacks(wanted)):
            return []
        advice = f"Grant the workers {', '.join(map(str, missing))}."
        return [Problem.of("missing_right", "The workers lack a right in Kafka.", advice)]

    def _missing(self) -> Iterator[Problem]:
        known = self.cluster.topics.keys() | self.cluster.hidden
        if missing := [name for name in self.kafka.topics.every if name not in known]:
            yield Problem.of(
                "missing_topic",
                "A Kafka topic is missing.",
                f"Run clinicwatch init to create {', '.join(missing)}.",
            )

    def _compaction(self) -> Iterator[Problem]:
        topics = self.kafka.topics
        policies = {name: each.get("cleanup.policy", "") for name, each in self.settings.items()}
        if "compact" in policies.get(topics.visits, ""):
            yield Problem.of(
                "compacted_visits",
                "Kafka may drop visits before they are checked.",
                f"{topics.visits} is compacted, which keeps only each patient's last visit.",
                "Set its cleanup.policy to delete.",
            )
        if "compact" not in policies.get(topics.changelog, "compact"):
            yield Problem.of(
                "uncompacted_changelog",
                "Workers will be slow to recover.",
                f"Set the cleanup.policy of {topics.changelog} to compact, or delete the topic.",
            )

    def _replicas(self) -> Iterator[Problem]:
        wanted, weak = self.cluster.replicas, []
        for name, topic in sorted(self.cluster.topics.items()):
            in_sync = self.settings.get(name, {}).get("min.insync.replicas")
            if topic.replicas < wanted:
                weak.append(f"{name} has {topic.replicas}")
            elif in_sync and int(in_sync) < quorum(wanted):
                weak.append(f"{name} has min.insync.replicas={in_sync}")
        if weak:
            yield Problem.of(
                "few_replicas",
                "Losing one Kafka broker could lose visits or alerts.",
                f"The cluster allows {wanted} replicas, {quorum(wanted)} of them in sync, but",
                f"{', '.join(weak)}. Reassign the partitions, and set min.insync.replicas.",
            )


def quorum(replicas: int) -> int:
    """The min.insync.replicas at which one broker can fail: 1 of 2, 2 of 3, 3 of 5."""
    return (replicas + 1) // 2


async def inspect(kafka: Kafka, admin: AIOKafkaAdminClient) -> KafkaInspection:
    with kafka.explained():
        cluster = await describe(admin, *kafka.topics.every)
        wanted = dict.fromkeys(("cleanup.policy", "min.insync.replicas"))
        resources = [
            ConfigResource(ConfigResourceType.TOPIC, name, wanted)
            for name in cluster.topics
            if cluster.allows("DescribeConfigs", name)
        ]
        settings = {
            name: {setting: value for setting, value, *_ in entries}
            for response in await admin.describe_configs(resources)
            for code, _, _, name, entries in response.resources
            if not code
        }
        # Any broker checks the right before it finds that there is no such member.
        beat = await admin._send_request(HeartbeatRequest(kafka.topics.group, -1, ""))
    in_group = beat.error_code != errors.GroupAuthorizationFailedError.errno
    return KafkaInspection(kafka, cluster, settings, in_group)


async def inspect_once(kafka: Kafka) -> KafkaInspection:
    async with kafka.connected(kafka.admin()) as admin:
        return await inspect(kafka, admin)
