"""The model that the tests share, trained once for each state of the source and cached on disk."""

import fcntl
import os
import shutil
from hashlib import sha256
from importlib.metadata import distributions
from pathlib import Path

from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "workers/clinicwatch"
CACHE = ROOT / ".cache/test-model"
# The layers contract in pyproject.toml forbids training to import these, so editing them does not
# call for a new model.
UNUSED_BY_TRAINING = "audit cli console demo gateway kafka local notify worker"


def model_directory():
    """Return the directory of the dialysis model, and train it first if it is not cached."""
    if ready := os.environ.get("CLINICWATCH_TEST_MODEL"):
        return Path(ready).resolve()
    directory = CACHE / _source_digest()
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # One process trains, and the others wait for it.
        if not directory.exists():
            # Saving under another name first means that an interrupted run leaves no half model.
            unfinished = CACHE / "unfinished"
            shutil.rmtree(unfinished, ignore_errors=True)
            _train().save(unfinished)
            unfinished.rename(directory)
    return directory


def _train():
    cohort = simulate(patients=1200, days=120, seed=1)
    return train(cohort.visits, load_profile("dialysis"), cohort.positives, cohort.incidence).model


def _source_digest():
    """Return a hash of all that decides the model: our source and every installed version."""
    sources = [
        path
        for path in [*PACKAGE.rglob("*"), *(ROOT / "skf").rglob("*"), Path(__file__)]
        if path.suffix in (".py", ".toml")
        and not any(path.is_relative_to(PACKAGE / folder) for folder in UNUSED_BY_TRAINING.split())
    ]
    digest = sha256()
    for path in sorted(sources):
        digest.update(f"{path.relative_to(ROOT)}\0".encode() + path.read_bytes())
    for pin in sorted({f"{package.name}=={package.version}" for package in distributions()}):
        digest.update(pin.encode())
    return digest.hexdigest()[:16]
