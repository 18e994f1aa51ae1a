"""The product's own commands, run beside the demo."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from clinicwatch.errors import InputError

_STOP_SECONDS = 10


class Processes:
    """Starts commands, with their logs in `directory`. They stop when `stack` is closed."""

    def __init__(self, directory: Path, stack: ExitStack) -> None:
        self._directory = directory
        self._stack = stack
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: str, **settings: object) -> None:
        """Start a clinicwatch command. Each setting becomes a CLINICWATCH_ variable."""
        env = {f"CLINICWATCH_{name.upper()}": str(value) for name, value in settings.items()}
        # The receiver of messages is on loopback, where a proxy could not reach it.
        env["no_proxy"] = f"127.0.0.1,{os.environ.get('no_proxy', os.environ.get('NO_PROXY', ''))}"
        with self._log(command).open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "clinicwatch", command],
                env=os.environ | env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._stack.callback(_stop, process)
        self._running[command] = process

    def check(self) -> None:
        """Raise `InputError`, with the end of its log, if a command has stopped."""
        for command, process in self._running.items():
            if process.poll() is not None:
                log = self._log(command).read_text(errors="replace")[-2000:]
                raise InputError(f"`clinicwatch {command}` stopped:\n{log.rstrip()}")

    def wait_for_port(self, port: int) -> None:
        while True:
            self.check()
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return
            time.sleep(0.1)

    def _log(self, command: str) -> Path:
        return self._directory / f"{command}.log"


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
