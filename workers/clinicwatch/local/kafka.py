"""Run a real Apache Kafka for the demo and the tests. It needs only Java and Maven."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from platformdirs import user_cache_path

from clinicwatch.errors import InputError

VERSION = "4.4.0"
_CLUSTER_ID = "Y2xpbmljd2F0Y2gta2Fma2"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>clinicwatch</groupId><artifactId>local-kafka</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>"""


class LocalKafka:
    """One broker on loopback, at the address `broker`. It keeps its data when it is restarted.

    `settings` override the broker's properties, except that any `listeners` are added to its own.
    `controller` is the address of its KRaft controller, which the nodes of a cluster must know.
    Classes in the folder `plugins` of `directory` are on its class path.
    """

    def __init__(
        self,
        directory: Path,
        settings: Mapping[str, str] | None = None,
        controller: str | None = None,
        java_options: Sequence[str] = (),
    ) -> None:
        self.broker = f"127.0.0.1:{free_port()}"
        controller = controller or f"127.0.0.1:{free_port()}"
        self.directory = directory
        self._process: subprocess.Popen[bytes] | None = None
        properties = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": "data",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "group.initial.rebalance.delay.ms": "0",
            "auto.create.topics.enable": "false",
            **(settings or {}),
        }
        listeners = [f"PLAINTEXT://{self.broker}", f"CONTROLLER://{controller}"]
        if extra_listeners := properties.get("listeners"):
            listeners.append(extra_listeners)
        properties["listeners"] = ",".join(listeners)
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "server.properties").write_text(
            "".join(f"{name}={value}\n" for name, value in properties.items())
        )
        java = _find_program("java")
        class_path = os.pathsep.join([f"{fetch_jars()}/*", "plugins"])
        self._java = [java, "-Xmx512m", "-XX:+UseSerialGC", *java_options, "-cp", class_path]
        format_storage = f"kafka.tools.StorageTool format -t {_CLUSTER_ID} -c server.properties"
        _run([*self._java, *format_storage.split()], directory, "Kafka (it needs Java 17)")

    def start(self) -> None:
        """Start the broker, and wait until it is ready."""
        log = self.directory / "kafka.log"
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [*self._java, "kafka.Kafka", "server.properties"],
                cwd=self.directory,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C must not stop Kafka before the worker.
            )
        deadline = time.monotonic() + 120
        while b"Kafka Server started" not in log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise InputError(f"Kafka did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)

    def stop(self) -> None:
        """Kill the broker, as a crash would."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self.stop()


def free_port() -> int:
    """Return a loopback port that is not in use at this moment."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def fetch_jars() -> Path:
    """Return the folder of Kafka's jars (43 MB). Maven fetches them into the user's cache once."""
    cache = user_cache_path("clinicwatch", ensure_exists=True)
    jars = cache / f"kafka-{VERSION}"
    if not jars.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            Path(scratch, "pom.xml").write_text(_POM)
            arguments = (
                "-q -B dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory=libs"
            )
            _run([_find_program("mvn"), *arguments.split()], Path(scratch), "Maven")
            if not jars.exists():  # Another process may have fetched them meanwhile.
                Path(scratch, "libs").rename(jars)
    return jars


def _find_program(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise InputError(f"a local Kafka needs Java 17 and Maven, and `{name}` is not on the PATH")


def _run(command: list[str], directory: Path, name: str) -> None:
    """Run a command. If it fails, raise `InputError` with `name` and the end of its output."""
    process = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
    if process.returncode:
        raise InputError(f"{name} failed:\n{(process.stdout + process.stderr)[-2000:]}")
