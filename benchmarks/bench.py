"""What the service's benchmarks share: servers, a model, and a process's time and memory."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests import servers
from tests.rig import Rig, deployment


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # peak resident
    disk_bytes: int  # the most by which the temporary directory's disk filled


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def deployed(model: Path, folder: Path) -> Iterator[Rig]:
    with (
        servers.kafka() as broker,
        servers.postgres() as postgres,
        servers.scratch_database(postgres) as url,
        deployment(broker, url, model, folder, partitions=8) as rig,
    ):
        yield rig


def dialysis_model(path: Path) -> TrainedModel:
    past = simulate(patients=10_000, days=220, seed=1)
    model = train(past.visits, load_profile("dialysis"), past.positives, past.incidence).model
    model.save(path)
    return model


def peak_megabytes(pid: int) -> float:
    """Linux's own high-water mark where there is one, else the size now."""
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return psutil.Process(pid).memory_info().rss / 1e6


def cost(*arguments: object) -> Cost:
    """Return what one whole command takes, with its start-up."""
    command = [sys.executable, "-m", "clinicwatch", *map(str, arguments)]
    env = {name: value for name, value in os.environ.items() if name != "CLINICWATCH_DATABASE"}
    began, peak, disk = time.perf_counter(), 0.0, [_used_disk()]
    process = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            peak = max(peak, peak_megabytes(process.pid))
        except IndexError:  # it has just ended
            break
        disk.append(_used_disk())
        time.sleep(0.02)
    assert process.wait() == 0
    return Cost(time.perf_counter() - began, peak, max(disk) - disk[0])


def _used_disk() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).used
