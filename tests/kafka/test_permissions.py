"""A broker that allows nothing but what an ACL grants."""

import re

import pytest
from aiokafka.protocol.admin import (
    CreateAclsRequest_v1,
    DeleteAclsRequest_v1,
    DescribeAclsRequest_v1,
)
from aiokafka.protocol.api import Request

from clinicwatch.local.kafka import free_port
from tests import servers
from tests.rig import ROOT, SHORT_TIMEOUTS, deployment, run, wait_until

RESOURCE_TYPES = {"topic": 2, "group": 3}
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Describe": 8, "DescribeConfigs": 10}
LITERAL = 3  # the pattern type
ALLOW = 3  # the permission type


class Grant(Request[CreateAclsRequest_v1]):
    API_KEY = 30

    def __init__(self, acls):
        self.acls = acls

    def build(self, struct):
        return struct(self.acls)


class Revoke(Request[DeleteAclsRequest_v1]):
    API_KEY = 31

    def __init__(self, acls):
        self.acls = acls

    def build(self, struct):
        return struct(self.acls)


class Find(Request[DescribeAclsRequest_v1]):
    API_KEY = 29

    def __init__(self, acl):
        self.acl = acl

    def build(self, struct):
        return struct(*self.acl)


def change(rig, request, user, permissions):
    """Grant or revoke a user's permissions, and wait until the broker shows the change."""
    acls = [
        (RESOURCE_TYPES[kind], name, LITERAL, f"User:{user}", "*", OPERATIONS[operation], ALLOW)
        for operation, kind, name in permissions
    ]

    async def has_changed(admin):
        responses = [await admin._send_request(Find(acl)) for acl in acls]
        return all(bool(response.resources) == (request is Grant) for response in responses)

    rig.admin(lambda admin: admin._send_request(request(acls)))
    wait_until(lambda: rig.admin(has_changed))


def documented(rig, command):
    """Return the least permissions that the manual lists for a command."""
    manual = (ROOT / "docs/reference/configuration.md").read_text()
    rows = re.findall(rf"^\| [^|]*`{command}`[^|]*\| ([A-Za-z, ]+) \| (.*) \|$", manual, re.M)
    permissions = []
    for operations, names in rows:
        suffixes = re.findall(r"`clinic(\.[\w.]+)`", names)
        for name in [rig.topics.prefix + suffix for suffix in suffixes] or rig.topics.all_names:
            kind = "group" if name == rig.topics.group else "topic"
            permissions += [(operation, kind, name) for operation in operations.split(", ")]
    assert permissions
    return permissions


@pytest.fixture
def guarded(need_kafka, model_dir, tmp_path):
    """Give a deployment without topics, whose own client may do anything, and each user's env."""
    listener = f"127.0.0.1:{free_port()}"
    users = ("init", "worker", "publish", "alerts", "status")
    login = "org.apache.kafka.common.security.plain.PlainLoginModule required"
    passwords = " ".join(f'user_{user}="secret"' for user in users)
    server = need_kafka(
        servers.local_kafka(
            {
                "listeners": f"SASL_PLAINTEXT://{listener}",
                "listener.security.protocol.map": (
                    "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT"
                ),
                "sasl.enabled.mechanisms": "PLAIN",
                "listener.name.sasl_plaintext.plain.sasl.jaas.config": f"{login} {passwords};",
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "super.users": "User:ANONYMOUS",
            }
        )
    )
    # On the shared Postgres, `init` would warn that its roles also reach other tests' databases.
    with (
        servers.local_postgres() as postgres,
        deployment(server.broker, postgres.get_uri(), model_dir, tmp_path, partitions=0) as rig,
    ):
        settings = {
            "CLINICWATCH_BROKER": listener,
            "CLINICWATCH_KAFKA_PROTOCOL": "SASL_PLAINTEXT",
            "CLINICWATCH_KAFKA_PASSWORD": "secret",
        }
        yield (
            rig,
            {user: rig.env | settings | {"CLINICWATCH_KAFKA_USERNAME": user} for user in users},
        )
    server.stop()


def test_missing_permission_is_named_and_the_documented_ones_suffice(
    guarded, feed, dialysis_engine, tmp_path
):
    rig, env = guarded
    visits, alerts, group = rig.topics.visits, rig.topics.alerts, rig.topics.group

    assert f"Describe on topic {visits}" in run("init", env=env["init"], status=2).stderr
    change(rig, Grant, "init", [("Describe", "topic", visits)])
    assert f"Create on topic {visits}" in run("init", env=env["init"], status=2).stderr
    change(rig, Grant, "init", documented(rig, "init"))
    assert "warning" not in run("init", env=env["init"]).stderr

    feed.write(tmp_path)
    for user, arguments, permission in [
        ("publish", [tmp_path / "visits.csv"], f"Write on topic {visits}"),
        ("alerts", ["--exit"], f"Read on topic {alerts}"),
        ("status", [], f"Describe on topic {visits}"),
    ]:
        refusal = run(user, *arguments, env=env[user], status=2).stderr
        assert f"denies user {user} the right {permission}" in refusal
        change(rig, Grant, user, documented(rig, user))
        run(user, *arguments, env=env[user])

    worker = rig.start(env=env["worker"], timeouts=SHORT_TIMEOUTS)
    assert worker.process.wait(120) == 2
    assert re.search(f"Read on topic {visits}, .*Read on group {group}", worker.log)

    # Without permission to send alerts it goes on checking visits, and says what it lacks.
    sending = ("Write", "topic", alerts)
    change(rig, Grant, "worker", set(documented(rig, "worker")) - {sending})
    worker = rig.start(env=env["worker"], timeouts=SHORT_TIMEOUTS)
    rig.wait(lambda: rig.count() == len(feed.visits))
    rig.wait(lambda: f"the right Write on topic {alerts}" in worker.log)
    rig.wait(lambda: f"Write on topic {alerts}" in rig.problems().get("missing_right", ""))
    change(rig, Grant, "worker", [sending])
    rig.assert_undisturbed(dialysis_engine, feed.visits)
    rig.wait(lambda: not rig.problems())

    change(rig, Revoke, "worker", [("Read", "group", group)])
    assert worker.process.wait(120) == 2
    assert f"the right Read on group {group};" in worker.log.splitlines()[-1]
