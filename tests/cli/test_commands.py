"""The command line as a whole, in a process of its own."""

import re
import socket
import tomllib

import pytest

from clinicwatch.audit.db.migrations import migrate
from tests.cli.calls import call
from tests.rig import ROOT, run
from tests.servers import sql


@pytest.mark.slow
def test_help_and_manual_name_the_same_commands():
    listed = run("--help").stdout.partition("Commands:")[2]
    in_help = set(re.findall(r"^  (\w+) ", listed, re.MULTILINE))
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    manual = "".join(page.read_text() for page in pages)
    # Only code is searched, since a sentence may also begin with the product's name.
    code = re.findall(r"^```(?s:.*?)^```|^ {4}.*|`[^`\n]+`", manual, re.MULTILINE)
    command = r"(?:^|^ {4}|`|bin/)clinicwatch (\w+)"
    assert in_help == set(re.findall(command, "\n".join(code), re.MULTILINE))


def test_version_is_the_projects():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert run("--version").stdout == f"clinicwatch {project['version']}\n"


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


@pytest.mark.slow
def test_absent_servers_are_named_without_a_traceback_or_password(closed_port):
    url = f"postgresql://user:hunter2@127.0.0.1:{closed_port}/audit"
    for name, arguments in {
        "Postgres": ["status", "--database", url],
        "Kafka": ["alerts", "--broker", f"127.0.0.1:{closed_port}"],
    }.items():
        [line] = run(*arguments, status=2).stderr.splitlines()
        assert line.startswith(f"error: {name}")
        assert str(closed_port) in line
        assert "hunter2" not in line


@pytest.mark.slow
def test_backfill_is_safe_to_repeat_and_equals_a_plain_replay(
    feed, model_dir, empty_database_url, tmp_path
):
    feed.write(tmp_path)
    replay = "replay", tmp_path / "visits.csv", "--model", model_dir
    plain = run(*replay, "--decisions", tmp_path / "decisions.csv").stdout
    assert plain
    assert len((tmp_path / "decisions.csv").read_text().splitlines()) == len(feed.visits) + 1
    assert run(*replay, "--database", empty_database_url).stdout == plain
    assert run(*replay, "--database", empty_database_url).stdout == ""
    assert "overwrite" in run(*replay, "--decisions", replay[1], status=2).stderr


@pytest.mark.slow
def test_replay_leaves_an_older_audit_to_init(
    feed, model_dir, empty_database_url, tmp_path, capsys
):
    feed.write(tmp_path)
    url = empty_database_url
    migrate(url, to="0008").engine.dispose()
    assert call("replay", tmp_path / "visits.csv", "--model", model_dir, "--database", url) == 2
    assert "clinicwatch init" in capsys.readouterr().err
    assert sql(url, "SELECT version_num FROM audit.alembic_version") == [("0008",)]
