"""The tutorials, run as they are written.

A `text` or `json` block shows the output of the code before it, and a line "…" stands for any
lines. Only the line that installs and the servers' addresses are replaced.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.rig import ROOT, deployment

TUTORIALS = ROOT / "docs/tutorials"
ALERT_COUNT = re.compile(r"\b([1-9]\d*) alerts")
# Training may round differently on another processor, which moves the risks and so a few alerts.
TOLERANCE = 0.1  # relative, for counts of alerts and for risks


class Step(NamedTuple):
    prose: str  # before the code
    code: str
    output_language: str  # This and `output` are empty if the page shows no output.
    output: str


def steps(name):
    page = (TUTORIALS / name).read_text()
    pattern = r"(.*?)```(?:sh|python)\n(.*?)```\n(?:\n```(text|json)\n(.*?)```\n)?"
    found = [Step(*groups) for groups in re.findall(pattern, page, re.DOTALL)]
    assert page.count("```") == sum(4 if step.output else 2 for step in found) > 0
    return found


def shows(step, printed):
    """Return whether what was printed is what the page shows."""
    if step.output_language == "json":
        return contains(json.loads(printed), json.loads(step.output))
    # Without a terminal, a slow command reports its progress in lines of their own.
    printed = re.sub(r"(?m)^(Training|Replaying): .*\n", "", printed)
    pattern = "".join(
        r"(?:.*\n)*" if line == "…" else ALERT_COUNT.sub(r"(\\d+) alerts", escape(line)) + "\n"
        for line in step.output.splitlines()
    )
    match = re.fullmatch(pattern, printed)
    counts = [int(count) for count in ALERT_COUNT.findall(step.output)]
    return bool(match) and [*map(int, match.groups())] == pytest.approx(counts, rel=TOLERANCE)


def escape(line):
    return re.escape(line).replace("\\ ", " ")


def contains(actual, shown):
    """Return whether a JSON value has all that its shortened form shows."""
    if isinstance(shown, dict):
        return all(key in actual and contains(actual[key], shown[key]) for key in shown)
    if isinstance(shown, list):
        return all(any(contains(item, part) for item in actual) for part in shown)
    if isinstance(shown, float):
        return actual == pytest.approx(shown, rel=TOLERANCE, abs=0.001)  # The page rounds.
    return actual == shown


@contextmanager
def shell(directory, env=None):
    """Yield a function that runs code in one bash, and returns what it printed."""
    with subprocess.Popen(
        ["bash", "-e", "-o", "pipefail"],
        cwd=directory,
        env=os.environ | (env or {}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as bash:

        def run(code):
            print(f"{{\n{code}}} < /dev/null > printed 2>&1\necho", file=bash.stdin, flush=True)
            succeeded = bash.stdout.readline()
            printed = (directory / "printed").read_text()
            assert succeeded, f"{code}\n{printed}"
            return printed

        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(bash.pid, signal.SIGKILL)  # with a worker that a failure left running


def follow(name, run, replacements):
    """Run a page's steps and check their outputs. Return all that they printed."""
    page_steps, transcript = steps(name), ""
    assert all(any(old in step.code for step in page_steps) for old in replacements)
    for step in page_steps:
        code = step.code
        for old, new in replacements.items():
            code = code.replace(old, new)
        printed = run(code)
        deadline = time.monotonic() + 300  # It only ends a test that has failed.
        while "Repeat" in step.prose and not shows(step, printed) and time.monotonic() < deadline:
            time.sleep(5)
            printed = run(code)
        assert not step.output or shows(step, printed), f"{code}\n{printed}"
        transcript += printed
    return transcript


def test_first_alert_and_then_the_live_pipeline(broker, empty_database_url, tmp_path):
    """They are one test, since the second page goes on from the first in the same shell."""
    activate = f"PATH={shlex.quote(str(Path(sys.executable).parent))}:$PATH"
    addresses = {
        "127.0.0.1:9092": broker,
        "postgresql://user@127.0.0.1/audit": shlex.quote(empty_database_url),
    }
    with (
        deployment(broker, empty_database_url, None, tmp_path, partitions=0) as rig,
        shell(tmp_path, {"CLINICWATCH_TOPIC_PREFIX": rig.topics.prefix}) as run,
    ):
        follow("first-alert.md", run, {"make install && source .venv/bin/activate": activate})
        printed = follow("live-pipeline.md", run, addresses)
    replayed = (tmp_path / "alerts.jsonl").read_text().splitlines()
    assert printed.endswith(f"\n{len(replayed)} alerts\n")
    assert "p-000447,2021-03-05" in (tmp_path / "new/positives.csv").read_text()


@pytest.mark.slow
def test_skf(capsys):
    names = {}
    for step in steps("skf.md"):
        exec(step.code, names)
        assert capsys.readouterr().out == step.output


def test_every_tutorial_is_run():
    pages = {page.name for page in TUTORIALS.iterdir()}
    assert pages == {"first-alert.md", "live-pipeline.md", "skf.md"}
