"""Measure how often `skf.detect(y).segmentation` is right on simulated series that are not tidy.

python -m benchmarks.skf_untidy [--series 50] [--seed 70000]

Right means every change within five points, and no other. Needs the `benchmarks` extra.
"""

import argparse

import numpy as np
import ruptures

import skf
from tests.skf.untidy import KINDS, is_right


def kernel_cpd(y: np.ndarray) -> list[int]:
    """Return ruptures' changes at twice the usual penalty of 2 σ² ln n, with σ from differences."""
    variance = np.var(np.diff(y)) / 2
    search = ruptures.KernelCPD("linear").fit(y.astype(float))
    return search.predict(pen=4 * variance * np.log(len(y)))[:-1]


def main(series: int, seed: int) -> None:
    print("| series | `skf.detect` | `KernelCPD` |\n| --- | ---: | ---: |")
    for name, draw in KINDS.items():
        right = np.zeros(2)
        for number in range(series):
            y, truth, period = draw(np.random.default_rng(seed + number))
            segmentations = skf.detect(y, period=period).segmentation, kernel_cpd(y)
            right += [is_right(changes, truth) for changes in segmentations]
        print(f"| {name} |", " | ".join(f"{n / series:.0%}" for n in right), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=50)
    parser.add_argument("--seed", type=int, default=70_000)
    main(**vars(parser.parse_args()))
