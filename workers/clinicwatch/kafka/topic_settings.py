"""The settings that each topic should have, and which of them a broker refuses."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from clinicwatch.kafka.client import Topics

_REFUSAL_CODES = (
    errors.InvalidConfigurationError.errno,
    errors.InvalidRequestError.errno,
    errors.PolicyViolationError.errno,
)


class Setting(NamedTuple):
    """A topic setting, and what can happen to a topic that has another value."""

    name: str
    value: str
    risk: str

    def __str__(self) -> str:
        return f"{self.name}={self.value}"

    def is_met_by(self, settings: Mapping[str, str]) -> bool:
        """Return whether a topic's settings have this value or a safer one, or do not say."""
        actual = settings.get(self.name)
        if not actual:
            return True
        if self.name == "min.insync.replicas":
            return int(actual) >= int(self.value)
        if self.name == "cleanup.policy":
            return ("compact" in actual) == ("compact" in self.value)
        return actual == self.value


class Refusal(NamedTuple):
    """The settings that a broker will not give a topic, and its own words for the first."""

    settings: tuple[Setting, ...]
    reason: str


def min_in_sync(replicas: int) -> int:
    """Return the min.insync.replicas that lets one broker fail: 1 of 2, 2 of 3, 3 of 5."""
    return (replicas + 1) // 2


def wanted_settings(topics: Topics, name: str, replicas: int) -> list[Setting]:
    """Return the settings for one of the topics, with the most important first."""
    in_sync = Setting(
        "min.insync.replicas", str(min_in_sync(replicas)), "losing one broker can lose records"
    )
    if name == topics.changelog:
        slow = "a new worker recovers more slowly"
        return [
            Setting("cleanup.policy", "compact", slow),
            in_sync,
            Setting("segment.bytes", str(128 << 20), slow),
        ]
    settings = [Setting("cleanup.policy", "delete", "compaction can drop unread records"), in_sync]
    if name == topics.visits:
        risk = "visits that are sent with old timestamps can expire before they are read"
        settings.append(Setting("message.timestamp.type", "LogAppendTime", risk))
    return settings


async def create_topic(
    admin: AIOKafkaAdminClient,
    name: str,
    partitions: int,
    replicas: int,
    settings: list[Setting],
    *,
    validate_only: bool = False,
) -> Refusal:
    """Create a topic with as many of the settings as the broker takes, and return the others.

    Brokers word a refusal in their own ways, and name one setting at most. So this tries ever
    smaller subsets, of which there are eight at most. If none is taken, the broker objects to
    something else, and its first answer is raised.
    """
    answers = []
    for size in reversed(range(len(settings) + 1)):
        for kept in combinations(settings, size):
            configs = {setting.name: setting.value for setting in kept}
            topic = NewTopic(name, partitions, replicas, topic_configs=configs)
            response = await admin.create_topics([topic], validate_only=validate_only)
            [(_, error_code, reason)] = response.topic_errors
            answers.append((error_code, reason))
            if not error_code:
                refused = tuple(setting for setting in settings if setting not in kept)
                return Refusal(refused, answers[0][1] or "no reason given")
            if error_code not in _REFUSAL_CODES:
                raise errors.for_code(error_code)(f"cannot create {name}: {reason}")
    error_code, reason = answers[0]
    raise errors.for_code(error_code)(f"cannot create {name}: {reason}")
