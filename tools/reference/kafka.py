"""Kafka's variables, and the settings that new topics get."""

from collections import defaultdict

from clinicwatch.kafka import variables
from clinicwatch.kafka.client import Topics
from clinicwatch.kafka.topic_settings import Setting, wanted_settings
from tools.reference import markdown

_REPLICAS = 3


def page() -> str:
    """Return docs/reference/kafka.md."""
    variable_rows = (
        [f"`{value}`", value.meaning, markdown.code_list(value.choices)]
        for value in vars(variables).values()
        if isinstance(value, variables.Variable)
    )
    setting_rows = (
        [f"`{setting}`", markdown.code_list(names), setting.risk]
        for setting, names in _topics_by_setting().items()
    )
    blocks = [
        "[Configuration](configuration.md) covers brokers, tokens and permissions.",
        "## Variables",
        str(variables.__doc__).strip(),
        markdown.table(["variable", "meaning", "values"], variable_rows),
        "## Topic settings",
        f"A new topic with {_REPLICAS} replicas gets these.",
        markdown.table(["setting", "topics", "with another value"], setting_rows),
    ]
    return markdown.page("Kafka settings", "the settings' declarations", blocks)


def _topics_by_setting() -> dict[Setting, list[str]]:
    topics, names = Topics(), defaultdict(list)
    for name in topics.all_names:
        for setting in wanted_settings(topics, name, _REPLICAS):
            names[setting].append(name)
    return names
