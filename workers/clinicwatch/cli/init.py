"""The `init` command."""

import asyncio
from typing import Annotated

from typer import Option

from clinicwatch.audit.db import roles
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.cli.options import Broker, Database
from clinicwatch.cli.terminal import stderr
from clinicwatch.kafka import preflight, topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.preflight import Permission


def init(
    broker: Broker,
    database: Database,
    partitions: Annotated[
        int | None,
        Option(min=1, show_default=str(topics.DEFAULT_PARTITIONS), help="Of a new visits topic."),
    ] = None,
    replicas: Annotated[
        int | None,
        Option(min=1, max=32767, show_default="one a broker, up to 3", help="Of new topics."),
    ] = None,
    role_prefix: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Admit the roles NAME_auditor and NAME_writer, and no longer the shared ones.",
        ),
    ] = None,
) -> None:
    """Create or upgrade the audit, and create the topics. Safe to repeat."""
    kafka = Kafka.at(broker)
    audit = migrate(database, role_prefix)
    with audit.transaction() as connection:
        for role, others in roles.shared_with_other_audits(connection).items():
            listed = ", ".join(map(repr, others[:5])) + (" and more" if len(others) > 5 else "")
            stderr.print(
                f"warning: the role {role} also reaches {listed}, so its members can read each of "
                "these databases; give each deployment roles of its own with --role-prefix"
            )
    if role_prefix:
        stderr.print(f"The audit admits the roles {' and '.join(roles.role_names(role_prefix))}.")
    name = kafka.topics.visits
    visits = asyncio.run(topics.create_topics(kafka, partitions, replicas))
    inspection = asyncio.run(preflight.inspect_once(kafka))
    inspection.require()
    asyncio.run(topics.register(kafka, visits, audit))
    if partitions not in (None, visits.partitions):
        stderr.print(f"warning: {name} exists already and keeps its partitions")
    if replicas not in (None, visits.replicas):
        stderr.print(f"warning: {name} exists already and keeps its replicas")
    for permission in inspection.missing_permissions(
        [Permission("DescribeConfigs", "topic", name)]
    ):
        stderr.print(f"warning: without the right {permission}, its settings go unchecked")
    for problem in inspection.topic_problems():
        stderr.print(f"warning: {problem.text}")
    copies = f"{visits.replicas} {'replicas' if visits.replicas > 1 else 'replica'}"
    stderr.print(f"The audit is ready; {name} has {visits.partitions} partitions, with {copies}.")
