"""What each trick in skf/_jit.py is worth: the time without it, over the time with them all.

OMP_NUM_THREADS=1 python -m benchmarks.skf_tricks

Each variant is a copy of the library with one passage replaced.
"""

import importlib
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import skf
from benchmarks.bench import scratch
from benchmarks.skf_speed import race, table

COUNTED = '"_nrt": False, ', ""
PLAIN = "if cast(Any, numba.config).DISABLE_JIT:"
GAMMA = "lambda a: math.exp(2 * (math.lgamma(a + 0.5) - math.lgamma(a)))"


def instead(code: str) -> tuple[str, str]:
    return PLAIN, f"{code}\n{PLAIN}"


WITHOUT = {
    "nothing": [],
    "`_nrt=False`": [COUNTED],
    "that and `stack`": [COUNTED, instead("stack = callee(lambda shape: np.empty(shape))")],
    "`error_model`": [('"error_model": "numpy"', '"error_model": "python"')],
    "`LANES`": [instead("LANES = 1")],
    "`log`": [instead("log = math.log")],
    "`exp`": [instead("exp = math.exp")],
    "`squared_gamma_ratio`": [instead(f"squared_gamma_ratio = callee({GAMMA})")],
}


def variant(folder: Path, edits: list[tuple[str, str]]) -> dict[str, Callable[[], object]]:
    folder.mkdir()
    for source in Path(skf.__file__).parent.glob("*.py"):
        text = re.sub(r"from skf\b", f"from {folder.name}", source.read_text())
        # numba knows a named tuple by its name, and would take one copy's for another's.
        text = re.sub(r"\b(System|_Found|_Tests)\b", rf"\1_{folder.name}", text)
        for old, new in edits if source.name == "_jit.py" else ():
            assert old in text, old
            text = text.replace(old, new)
        (folder / source.name).write_text(text)
    importlib.invalidate_caches()
    own, y = importlib.import_module(folder.name), np.random.default_rng(0).normal(size=500)
    model = own.Model(own.Exponential(12), 0.1, own.ConjugatePrior(0, 0.1, 2, 2))
    bank, rows, t = own.Bank(model), np.zeros(len(y), int), np.arange(len(y))
    return {
        "`detect`, 100 points": lambda: own.detect(y[:100], model=model),
        "`detect`, 500 points": lambda: own.detect(y, model=model),
        "`Bank`": lambda: bank.update(np.zeros((1, bank.width)), rows, y, t, 0.01),
    }


def main() -> None:
    with scratch() as folder:
        sys.path.append(str(folder))
        variants = {
            name: variant(folder / f"skf_{number}", edits)
            for number, (name, edits) in enumerate(WITHOUT.items())
        }
        columns = {}
        for work in variants["nothing"]:
            seconds = race({name: each[work] for name, each in variants.items()}, rounds=200)
            columns[work] = {name: each / seconds["nothing"] for name, each in seconds.items()}
        table("time without", columns)


if __name__ == "__main__":
    main()
