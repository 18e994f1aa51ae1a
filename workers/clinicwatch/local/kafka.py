"""A real Apache Kafka on this machine, from Java and Maven alone, for the demo and the tests."""

import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Self

from platformdirs import user_cache_path

from clinicwatch.errors import InputError

VERSION = "4.4.0"
POM = f"""<project>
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
    """One broker on loopback. It can be stopped and started again with its data."""

    def __init__(
        self,
        directory: Path,
        settings: Mapping[str, str] | None = None,
        controller: str | None = None,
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
        listeners = f"PLAINTEXT://{self.broker}", f"CONTROLLER://{controller}"
        properties["listeners"] = ",".join(filter(None, (*listeners, properties.get("listeners"))))
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "server.properties").write_text(
            "".join(f"{name}={value}\n" for name, value in properties.items())
        )
        self._java = [_tool("java"), "-Xmx512m", "-XX:+UseSerialGC", "-cp", f"{_jars()}/*"]
        storage = "kafka.tools.StorageTool format -t Y2xpbmljd2F0Y2gta2Fma2 -c server.properties"
        _run([*self._java, *storage.split()], directory, "Kafka (it needs Java 17)")

    def start(self) -> None:
        log = self.directory / "kafka.log"
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [*self._java, "kafka.Kafka", "server.properties"],
                cwd=self.directory,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C must not take it from under the worker
            )
        deadline = time.monotonic() + 120
        while b"Kafka Server started" not in log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise InputError(f"Kafka did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self.stop()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _jars() -> Path:
    """Kafka's 43 MB of jars, fetched once."""
    cache = user_cache_path("clinicwatch", ensure_exists=True)
    jars = cache / f"kafka-{VERSION}"
    if not jars.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            Path(scratch, "pom.xml").write_text(POM)
            goal = (
                "-q -B dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory=libs"
            )
            _run([_tool("mvn"), *goal.split()], Path(scratch), "Maven")
            if not jars.exists():
                Path(scratch, "libs").rename(jars)
    return jars


def _tool(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise InputError(f"a local Kafka needs Java 17 and Maven, and `{name}` is not on the PATH")


def _run(command: list[str], directory: Path, name: str) -> None:
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"{name} failed:\n{(done.stdout + done.stderr)[-2000:]}")
