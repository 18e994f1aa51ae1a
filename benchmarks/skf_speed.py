"""Time skf beside other online detectors and the direct Gaussian-process computation.

OMP_NUM_THREADS=1 python -m benchmarks.skf_speed [--figures docs/img]

Needs the `benchmarks` extra. Times are process CPU time, the best of several interleaved rounds.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import changepoint
import fast_bocpd
import numpy as np
import psutil
import ruptures
from matplotlib.figure import Figure
from scipy.linalg import cholesky, solve_triangular
from scipy.special import gammaln, logsumexp

import skf

PRIOR, NUGGET, HAZARD = skf.ConjugatePrior(0, 0.1, 2, 2), 0.1, 0.01
EXPONENTIAL = skf.Model(skf.Exponential(12), NUGGET, PRIOR)
MATERN = skf.Model(skf.Matern52(4), NUGGET, PRIOR)
INDEPENDENT = skf.Model(skf.Independent(), NUGGET, PRIOR)


def best_times(functions: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Return each function's least CPU seconds. A first round, which may compile, is not timed."""
    best = dict.fromkeys(functions, math.inf)
    for round_number in range(rounds + 1):
        for name, run in functions.items():
            start = time.process_time()
            run()
            if round_number:
                best[name] = min(best[name], time.process_time() - start)
    return best


def feed(step: Callable[[float], object], y: np.ndarray) -> None:
    for value in y.tolist():
        step(value)


def against_other_libraries(n: int, hazard: float) -> dict[str, float]:
    """Return each detector's microseconds a point."""
    y = skf.simulate(n, EXPONENTIAL.kernel, NUGGET, seed=n)

    def run_changepoint() -> None:
        feed(changepoint.Bocpd(changepoint.NormalGamma(), 1 / hazard).step, y)

    def run_fast_bocpd() -> None:
        prior, rate = fast_bocpd.GaussianNIG(0, 0.1, 2, 2), fast_bocpd.ConstantHazard(1 / hazard)
        fast_bocpd.BOCPD(prior, rate, max_run_length=n).batch_update(y)

    functions = {
        "`changepoint` BOCPD": run_changepoint,
        "`fast-bocpd`": run_fast_bocpd,
        "`detect`, exponential": lambda: skf.detect(y, model=EXPONENTIAL, hazard=hazard),
        "`detect`, Matérn 5/2": lambda: skf.detect(y, model=MATERN, hazard=hazard),
        "`Detector.update`, exponential": lambda: feed(skf.Detector(EXPONENTIAL, hazard).update, y),
        "`Detector.update`, Matérn 5/2": lambda: feed(skf.Detector(MATERN, hazard).update, y),
    }
    return {name: s / n * 1e6 for name, s in best_times(functions, rounds=20_000 // n).items()}


def long_series(n: int) -> dict[str, float]:
    """Time the default `detect`, which also chooses its model, and ruptures. Both must be right."""
    y = np.repeat(np.arange(10) % 2 * 3.0, n // 10) + np.random.default_rng(0).normal(size=n)
    segmentations = {}

    def run_skf() -> None:
        segmentations["skf"] = skf.detect(y).segmentation

    def run_ruptures() -> None:
        segmentations["ruptures"] = (
            ruptures.KernelCPD("linear").fit(y).predict(pen=4 * math.log(n))[:-1]
        )

    seconds = best_times(
        {"ruptures' `KernelCPD`, linear": run_ruptures, "`detect`": run_skf}, rounds=1
    )
    for changes in segmentations.values():
        np.testing.assert_allclose(changes, np.arange(1, 10) * n // 10, atol=5)
    return seconds


def dense_posterior(y: np.ndarray) -> np.ndarray:
    """Return the final posterior under `MATERN`, with one Cholesky factor for each start."""
    n = len(y)
    x = math.sqrt(5) * np.abs(np.subtract.outer(range(n), range(n))) / MATERN.kernel.range
    K = (1 + x + x**2 / 3) * np.exp(-x) + NUGGET * np.eye(n) + 1 / PRIOR.strength
    joint = np.full((n, n), -np.inf)  # by start, then by last observation
    for start in range(n):
        L = cholesky(K[start:, start:], lower=True)
        m = np.arange(1, n - start + 1)
        squares = np.cumsum(solve_triangular(L, y[start:] - PRIOR.mean, lower=True) ** 2)
        a = PRIOR.shape + m / 2
        evidence = (
            gammaln(a) - a * np.log(PRIOR.scale + squares / 2) - np.log(L.diagonal()).cumsum()
        )
        evidence += PRIOR.shape * math.log(PRIOR.scale) - gammaln(PRIOR.shape)
        before = logsumexp(joint[:start, start - 1]) + math.log(HAZARD) if start else 0
        joint[start, start:] = before + evidence + (m - 1) * math.log1p(-HAZARD)
    return np.exp(joint[:, -1] - logsumexp(joint[:, -1]))


def cost_against_length(n: int) -> dict[str, float]:
    """Return each method's milliseconds for a series of n points."""
    y = skf.simulate(n, MATERN.kernel, NUGGET, seed=n)
    np.testing.assert_allclose(
        skf.detect(y, model=MATERN).posterior(-1), dense_posterior(y), atol=1e-9
    )
    functions = {
        "direct Gaussian process": partial(dense_posterior, y),
        "SKF, Matérn 5/2": partial(skf.detect, y, model=MATERN),
        "BOCPD": partial(skf.detect, y, model=INDEPENDENT),
    }
    return {name: seconds * 1e3 for name, seconds in best_times(functions, rounds=3).items()}


def many_series(series: int = 10_000, length: int = 40) -> None:
    rng = np.random.default_rng(0)
    ys = [skf.simulate(length, EXPONENTIAL.kernel, NUGGET, rng) for _ in range(series)]
    t, rows = np.divmod(np.arange(series * length), series)
    y = np.ravel(ys, order="F")

    def step(bank: skf.Bank) -> None:
        states = np.zeros((series, bank.width))
        for batch in np.split(np.arange(len(y)), len(y) // 1000):
            bank.update(states, rows[batch], y[batch], t[batch], HAZARD)

    functions = {
        "`Bank`, exponential": partial(step, skf.Bank(EXPONENTIAL)),
        "`Bank`, Matérn 5/2": partial(step, skf.Bank(MATERN)),
        "`fit`, exponential": partial(skf.fit, ys),
    }
    times = {name: s / len(y) * 1e6 for name, s in best_times(functions, rounds=3).items()}
    print_table(f"µs a point, {series:,} series", {f"{length} points each": times})


def endless_stream(blocks: int = 10, block: int = 100_000) -> None:
    rng, detector = np.random.default_rng(0), skf.Detector(EXPONENTIAL, candidates=32)
    columns = {}
    for done in range(block, blocks * block + 1, block):
        parts = skf.simulate(block, EXPONENTIAL.kernel, NUGGET, rng).reshape(20, -1)
        seconds = math.inf
        for part in parts:
            start = time.process_time()
            feed(detector.update, part)
            seconds = min(seconds, time.process_time() - start)
        columns[f"{done:,}"] = {
            "µs a point": seconds / parts.shape[1] * 1e6,
            "saved state, kB": len(detector.save()) / 1e3,
            "process memory, MB": psutil.Process().memory_info().rss / 1e6,
        }
    print_table("after this many points", dict(list(columns.items())[::3]))


def print_table(corner: str, columns: dict[object, dict[str, float]]) -> None:
    print(f"\n| {corner} |", " | ".join(map(str, columns)), "|")
    print("| --- |" + " ---: |" * len(columns))
    for name in next(iter(columns.values())):
        print(
            f"| {name} |", " | ".join(f"{c[name]:.2f}" for c in columns.values()), "|", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, help="a folder for the figure")
    options = parser.parse_args()

    settings = [(n, hazard) for n in (100, 1000) for hazard in (0.01, 1e-4)]
    timings = {f"{n:,} points, hazard {h:g}": against_other_libraries(n, h) for n, h in settings}
    print_table("µs a point", timings)
    print_table("seconds", {f"{n:,} points": long_series(n) for n in (10_000, 100_000)})
    costs = {n: cost_against_length(n) for n in (25, 50, 100, 200, 400, 800)}
    print_table("ms a series, by length", costs)
    many_series()
    endless_stream()
    if options.figures:
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        for name in costs[25]:
            axes.loglog(list(costs), [cost[name] for cost in costs.values()], "o-", label=name)
        axes.set(xlabel="length of the series", ylabel="CPU time, ms")
        axes.set_xticks(list(costs), map(str, costs))
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)
        figure.savefig(options.figures / "skf-cost.png", dpi=90)


if __name__ == "__main__":
    main()
