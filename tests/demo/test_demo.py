"""The demo as a reader runs it: in a terminal without Kafka, and in a pipe with it."""

import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path
from threading import Thread
from urllib.parse import urlencode

import psutil
import pytest

from tests.rig import run, wait_until
from tests.servers import sql

STEPS = r"(?s)was chosen.*1\. Watch list.*2\. Alert.*3\. Delivered.*\| Patient: (p-\d+)"

WITH_SHORT_PAUSES = """
from clinicwatch import cli
from clinicwatch.demo import story
story.SECONDS_BEFORE_WATCH_LIST = story.SECONDS_BEFORE_ALERT = 1
cli.main()
"""


class Terminal:
    """The demo in a terminal of 80 columns, in a process group of its own."""

    def __init__(self):
        screen, device = pty.openpty()
        env = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
        self.process = subprocess.Popen(
            [sys.executable, "-c", WITH_SHORT_PAUSES, "demo"],
            env=env | {"COLUMNS": "80", "TERM": "xterm"},
            stdin=device,
            stdout=device,
            stderr=device,
            start_new_session=True,
        )
        os.close(device)
        self._written = b""
        Thread(target=self._read, args=(screen,), daemon=True).start()

    def _read(self, screen):
        with suppress(OSError):  # It is raised when the demo has ended.
            while chunk := os.read(screen, 4096):
                self._written += chunk
        os.close(screen)

    def lines(self):
        """Return what is on the screen, without the status lines that have been erased."""
        lines = [""]
        written = self._written.decode(errors="replace")
        for piece in re.split(r"(\n|\x1b\[[\d;?]*[A-Za-z])", written.replace("\r", "")):
            if piece == "\n":
                lines.append("")
            elif piece == "\x1b[1A":
                lines.pop()
            elif piece == "\x1b[2K":
                lines[-1] = ""
            elif not piece.startswith("\x1b"):
                lines[-1] += piece
        return lines

    def wait_for(self, pattern):
        def find():
            return re.search(pattern, "\n".join(self.lines()))

        wait_until(lambda: find() or self.process.poll() is not None, seconds=600)
        assert find(), "\n".join(self.lines())
        return find()


@pytest.fixture
def terminal():
    terminal = Terminal()
    yield terminal
    terminal.process.terminate()
    terminal.process.wait()


def fetch(url, form=None):
    origin = {"Origin": re.match(r"http://[^/]+", url)[0]}
    request = urllib.request.Request(url, form and urlencode(form).encode(), origin)
    with urllib.request.urlopen(request) as reply:
        return reply.read().decode()


def rows(lines):
    """Return how many rows these lines take in a terminal of 80 columns."""
    return sum(max(len(line) - 1, 0) // 80 + 1 for line in lines)


@pytest.mark.slow
def test_reader_follows_a_patient_answers_and_leaves_no_process_behind(terminal):
    console = terminal.wait_for(r"The console is at (http://\S+/)")[1]
    assert "feed-status good" in fetch(console)
    url = shlex.split(terminal.wait_for(r".*psql .*")[0])[1]
    patient = terminal.wait_for(STEPS)[1]
    alert_id = terminal.wait_for(r"/alert\?id=(\S+)\n")[1]
    delivered = "SELECT alert_id FROM audit.deliveries WHERE patient_id = %s"
    assert sql(url, delivered, patient) == [(alert_id,)]

    fetch(f"{console}actions", {"alert": alert_id, "action": "confirmed", "actor": "A reader"})
    terminal.wait_for(r"(?s)'A reader' has confirmed the alert.*The story is over")
    others = "SELECT 1 FROM audit.decisions WHERE kafka_offset IS NOT NULL AND patient_id <> %s"
    wait_until(lambda: sql(url, others, patient))
    assert "feed-status good" in fetch(console)
    assert sql(url, "SELECT * FROM audit.retractions") == []

    [(data_directory,)] = sql(url, "SHOW data_directory")
    [(postgres,)] = sql(url, "SELECT split_part(pg_read_file('postmaster.pid'), E'\\n', 1)::int")
    started = [psutil.Process(postgres), *psutil.Process(terminal.process.pid).children()]
    assert len(started) == 3  # with the console and notify
    os.killpg(terminal.process.pid, signal.SIGINT)  # as Ctrl-C does
    assert terminal.process.wait() == 0
    wait_until(lambda: not any(map(is_alive, started)))
    assert not Path(data_directory).exists()
    assert rows(terminal.lines()) <= 58  # `make` adds a line, and a longer path may add one.


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_demo_in_a_pipe_exits_and_keeps_off_the_topics_of_a_broker_in_use(rig):
    demo = run("demo", env=rig.env)
    prefix = re.search(r"topics (demo-\w+)\.", demo.stderr)[1]
    alerts = [json.loads(record.value) for record in rig.read(f"{prefix}.alerts")]
    all_topics = rig.admin(lambda admin: admin.list_topics())
    demo_topics = [name for name in all_topics if name.startswith(prefix)]
    rig.admin(lambda admin: admin.delete_topics(demo_topics))

    patient = re.search(STEPS, demo.stdout)[1]
    [alert] = [alert for alert in alerts if alert["patient_id"] == patient]
    assert f"| Risk: {alert['risk']:.1%}" in demo.stdout
    assert "\x1b" not in demo.stdout + demo.stderr
    assert rows((demo.stdout + demo.stderr).splitlines()) <= 58
    assert rig.read(rig.topics.visits) == []
    assert rig.count() == 0
