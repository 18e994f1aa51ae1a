"""Measure each optimisation in skf/_jit.py: the time without it, over the time with them all.

OMP_NUM_THREADS=1 python -m benchmarks.skf_tricks

Each variant is a copy of the library with one passage replaced.
"""

import importlib
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import skf
from benchmarks.skf_speed import best_times, print_table

REFERENCE_COUNTING = '"_nrt": False, ', ""
END_OF_DEFINITIONS = "if cast(Any, numba.config).DISABLE_JIT:"
GAMMA = "lambda a: math.exp(2 * (math.lgamma(a + 0.5) - math.lgamma(a)))"


def override(code: str) -> tuple[str, str]:
    """Return an edit that inserts `code` after the definitions in _jit.py, to override one."""
    return END_OF_DEFINITIONS, f"{code}\n{END_OF_DEFINITIONS}"


WITHOUT = {
    "nothing": [],
    "`_nrt=False`": [REFERENCE_COUNTING],
    "that and `stack`": [
        REFERENCE_COUNTING,
        override("stack = callee(lambda shape: np.empty(shape))"),
    ],
    "`error_model`": [('"error_model": "numpy"', '"error_model": "python"')],
    "`log`": [override("log = math.log")],
    "`exp`": [override("exp = math.exp")],
    "`squared_gamma_ratio`": [override(f"squared_gamma_ratio = callee({GAMMA})")],
}


def build_variant(folder: Path, edits: list[tuple[str, str]]) -> dict[str, Callable[[], object]]:
    """Copy the library to `folder` with these edits, and return the workloads to time on it."""
    folder.mkdir()
    for source in Path(skf.__file__).parent.glob("*.py"):
        text = re.sub(r"from skf\b", f"from {folder.name}", source.read_text())
        # numba knows a named tuple by its name, and would take one copy's for another's.
        text = re.sub(r"\b(System|_Outputs|_Tests)\b", rf"\1_{folder.name}", text)
        if source.name == "_jit.py":
            for old, new in edits:
                assert old in text, old
                text = text.replace(old, new)
        (folder / source.name).write_text(text)
    importlib.invalidate_caches()
    library = importlib.import_module(folder.name)
    y = np.random.default_rng(0).normal(size=500)
    model = library.Model(library.Exponential(12), 0.1, library.ConjugatePrior(0, 0.1, 2, 2))
    bank = library.Bank(model)
    rows = np.zeros(len(y), int)
    t = np.arange(len(y))
    return {
        "`detect`, 100 points": lambda: library.detect(y[:100], model=model),
        "`detect`, 500 points": lambda: library.detect(y, model=model),
        "`Bank`": lambda: bank.update(np.zeros((1, bank.width)), rows, y, t, 0.01),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        sys.path.append(folder)
        variants = {
            name: build_variant(Path(folder, f"skf_{number}"), edits)
            for number, (name, edits) in enumerate(WITHOUT.items())
        }
        columns = {}
        for workload in variants["nothing"]:
            seconds = best_times(
                {name: runs[workload] for name, runs in variants.items()}, rounds=200
            )
            columns[workload] = {name: seconds[name] / seconds["nothing"] for name in seconds}
        print_table("time without", columns)


if __name__ == "__main__":
    main()
