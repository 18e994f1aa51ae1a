"""`clinicwatch notify` as a process. Run as a module, it is that command with short intervals."""

import os
import subprocess
import sys
import urllib.request
from contextlib import suppress
from functools import partial

from clinicwatch import cli
from clinicwatch.local.kafka import free_port
from tests.notify.receivers import SECRET


class Notify:
    def __init__(self, url, routes_file, *, quick=False):
        self.port = free_port()
        self._log_file = routes_file.with_name(f"notify-{self.port}.log")
        command = [sys.executable, "-m", __name__ if quick else "clinicwatch", "notify"]
        command += ["--routes", routes_file, "--metrics-port", str(self.port)]
        env = os.environ | {"CLINICWATCH_DATABASE": url, "HOOK_SECRET": SECRET}
        with self._log_file.open("wb") as log:
            self.process = subprocess.Popen(command, env=env, stdout=log, stderr=log)

    @property
    def log(self):
        return self._log_file.read_text()

    def get(self, path):
        """Return the body of one of its HTTP endpoints, or "" if that gives an error."""
        assert self.process.poll() is None, self.log
        url = f"http://127.0.0.1:{self.port}{path}"
        with suppress(OSError), urllib.request.urlopen(url, timeout=5) as reply:
            return reply.read().decode()
        return ""

    def is_ready(self):
        return bool(self.get("/readyz"))

    def close(self):
        self.process.kill()
        self.process.wait()


if __name__ == "__main__":
    from clinicwatch.cli import notify

    notify.Timing = partial(
        notify.Timing,
        alert_poll=0.1,
        send_timeout=3,
        lease=4,
        first_retry=0.1,
        longest_retry=0.2,
        audit_outage=2,
    )
    cli.main()
