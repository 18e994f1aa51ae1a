"""Repeat the simulation studies of arXiv:2310.18611, sections 3.1 and 3.2, with fixed seeds.

python -m benchmarks.skf_paper [--figures docs/img]
"""

import argparse
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import skf
from skf.metrics import covering, detection_delay, run_length

NUGGET, TRAINING, TARGET_RUN_LENGTH = 0.1, 50, 50
KERNELS = {"matern52": skf.Matern52(4), "exponential": skf.Exponential(12)}
EDGES = (0, 32, 65, 97, 129, 150)  # the paper's changepoints, counted from 0
COLOURS = {
    "SKF, objective": "#0072b2",
    "SKF, conjugate": "#56b4e9",
    "SKF, wrong kernel": "#009e73",
    "BOCPD": "#e69f00",
    "CUSUM": "#999999",
}

# A method has been fitted to calm data, which holds no change. It takes a series and a strictness,
# which is CUSUM's threshold or minus the log odds of the hazard.
Method = Callable[[np.ndarray, float], skf.Changes]


@dataclass(frozen=True)
class Change:
    """How a changed segment differs: in its mean, its variance, or a divisor of its range."""

    kind: str
    size: float

    def draw(self, n: int, kernel: str, rng: np.random.Generator) -> np.ndarray:
        base = KERNELS[kernel]
        if self.kind == "range":
            return skf.simulate(n, replace(base, range=base.range / self.size), NUGGET, rng)
        y = skf.simulate(n, base, NUGGET, rng)
        return y + self.size if self.kind == "mean" else y * math.sqrt(self.size)

    def __str__(self) -> str:
        sign = {"mean": "+", "variance": "×", "range": "÷"}[self.kind]
        return f"{self.kind} {sign}{self.size}"


SIZES = {"mean": (1, 2, 4), "variance": (2, 4, 9), "range": (2, 4, 10)}
CHANGES = [Change(kind, size) for kind, sizes in SIZES.items() for size in sizes]
NO_CHANGE = Change("mean", 0)


def filter_with(model: skf.Model, y: np.ndarray, strictness: float) -> skf.Changes:
    return skf.detect(y, model=model, hazard=1 / (1 + math.exp(strictness)), truncate=True)


def methods(calm: np.ndarray, kernel: str, skip: int) -> dict[str, Method]:
    """Return every method, fitted to `calm`. CUSUM skips the first `skip` points of a series."""

    def objective(model: skf.Model) -> skf.Model:
        return replace(model, prior=skf.ObjectivePrior(model.prior.scale / model.prior.shape))

    def cusum(y: np.ndarray, threshold: float) -> skf.Changes:
        watched = np.where(np.arange(len(y)) < skip, np.nan, y)
        return skf.baselines.cusum(watched, calm=calm, threshold=threshold)

    (other,) = KERNELS.keys() - {kernel}
    right, wrong = skf.fit(calm, kernel=kernel), skf.fit(calm, kernel=other)
    models = objective(right), right, objective(wrong), skf.fit(calm, kernel=skf.Independent())
    return dict(zip(COLOURS, [*(partial(filter_with, m) for m in models), cusum], strict=True))


def calm_runs(count: int, kernel: str, rng: np.random.Generator) -> list[tuple]:
    """Return series of eight target run lengths with no change, each with its fitted methods."""
    series = [NO_CHANGE.draw(TRAINING + 8 * TARGET_RUN_LENGTH, kernel, rng) for _ in range(count)]
    return [(y, methods(y[:TRAINING], kernel, TRAINING)) for y in series]


def average_run_length(runs: list[tuple], name: str, strictness: float) -> float:
    return np.mean([run_length(m[name](y, strictness).last_change, TRAINING) for y, m in runs])


def match_false_alarms(runs: list[tuple], name: str) -> float:
    """Return the strictness that gives the target run length, by bisection."""
    low, high = 0.1, 100.0
    for _ in range(10):
        middle = math.sqrt(low * high)
        short = average_run_length(runs, name, middle) < TARGET_RUN_LENGTH
        low, high = (middle, high) if short else (low, middle)
    return math.sqrt(low * high)


def single_change(kernel: str, count: int, rng: np.random.Generator) -> dict:
    """Return each method's delays, with false alarms matched on other series (section 3.1)."""
    tuning, runs = calm_runs(count, kernel, rng), calm_runs(count, kernel, rng)
    strictness = {name: match_false_alarms(tuning, name) for name in COLOURS}
    print_heading(kernel)
    print_row("strictness", [f"{value:.1f}" for value in strictness.values()])
    print_row(
        "run length", [f"{average_run_length(runs, *item):.0f}" for item in strictness.items()]
    )

    delays = {}
    for change in CHANGES:
        series = [np.r_[y[:TRAINING], change.draw(50, kernel, rng)] for y, _ in runs]
        for name in COLOURS:
            detections = [
                m[name](y, strictness[name]) for y, (_, m) in zip(series, runs, strict=True)
            ]
            delays[change, name] = [
                detection_delay(result.last_change, TRAINING, start=TRAINING)
                for result in detections
            ]
        print_row(str(change), [summary(delays[change, name], 1) for name in COLOURS])
    return delays


def alternating(change: Change, rng: np.random.Generator) -> np.ndarray:
    parts = zip(np.diff(EDGES).tolist(), itertools.cycle((NO_CHANGE, change)))
    return np.concatenate([part.draw(n, "matern52", rng) for n, part in parts])


def four_changes(count: int, rng: np.random.Generator) -> dict:
    """Return each method's covering, with its strictness tuned on other series (section 3.2)."""
    calm = [NO_CHANGE.draw(TRAINING, "matern52", rng) for _ in range(2 * count)]
    fitted = [methods(y, "matern52", skip=0) for y in calm]

    def scores(runs: list[tuple], name: str, answer: str, strictness: float) -> list[float]:
        detections = [getattr(m[name](y, strictness), answer) for y, m in runs]
        return [covering(EDGES[1:-1], changes, EDGES[-1]) for changes in detections]

    print_heading("covering")
    results = {}
    for change in Change("mean", 4), Change("variance", 9), Change("range", 10):
        runs = [(alternating(change, rng), m) for m in fitted]
        for answer in "changepoints", "segmentation":
            for name in COLOURS:
                tried = {s: scores(runs[:count], name, answer, s) for s in np.geomspace(1, 64, 13)}
                best = max(tried, key=lambda s, tried=tried: np.mean(tried[s]))
                results[answer, change, name] = scores(runs[count:], name, answer, best)
            print_row(
                f"{change}, `{answer}`", [summary(results[answer, change, n], 2) for n in COLOURS]
            )
    return results


def summary(values: list[float], digits: int) -> str:
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def print_row(label: str, cells: list[str]) -> None:
    print("|", " | ".join([label, *cells]), "|", flush=True)


def print_heading(label: str) -> None:
    print()
    print_row(label, list(COLOURS))
    print_row("---", ["---:"] * len(COLOURS))


def violins(results: dict, columns: dict[str, list[Change]], label: str) -> Figure:
    """Draw violin plots of `results`, which maps (row of panels, change, method) to a sample."""
    rows = list(dict.fromkeys(key[0] for key in results))
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    panels = figure.subplots(len(rows), len(columns), sharey=True)
    for (title, changes), axes in zip(
        itertools.product(rows, columns.values()), panels.flat, strict=True
    ):
        for offset, (name, colour) in enumerate(COLOURS.items()):
            samples = [results[title, change, name] for change in changes]
            positions = np.arange(len(changes)) + 0.17 * (offset - 2)
            parts = axes.violinplot(samples, positions, widths=0.16, showextrema=False)
            for body in parts["bodies"]:
                body.set(facecolor=colour, alpha=0.5)
            axes.plot(positions, np.mean(samples, axis=1), "o", color=colour, mec="k", label=name)
        axes.set_xticks(range(len(changes)), map(str, changes))
    for title, axes in zip(rows, panels[:, 0], strict=True):
        axes.set_ylabel(f"{title}\n{label}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200, help="for each cell of a table")
    parser.add_argument("--figures", type=Path, help="a folder for the figures")
    options = parser.parse_args()

    delays = {}
    for seed, kernel in enumerate(KERNELS):
        samples = single_change(kernel, options.series, np.random.default_rng(seed))
        delays |= {(kernel, *key): sample for key, sample in samples.items()}
    coverings = four_changes(options.series, np.random.default_rng(2))
    if options.figures:
        for name, results, label in [
            ("delay", delays, "detection delay"),
            ("covering", coverings, "covering"),
        ]:
            changes = dict.fromkeys(key[1] for key in results)
            columns = {kind: [c for c in changes if c.kind == kind] for kind in SIZES}
            violins(results, columns, label).savefig(options.figures / f"skf-{name}.png", dpi=90)
        rng = np.random.default_rng(3)
        model = skf.fit(NO_CHANGE.draw(TRAINING, "matern52", rng), kernel="matern52")
        example = skf.detect(alternating(Change("mean", 4), rng), model=model)
        skf.plot(example).savefig(options.figures / "skf-posterior.png", dpi=90)


if __name__ == "__main__":
    main()
