"""Kernels and reference series that several test modules use.

numba compiles the filter once for each length of state, and the service uses only a length of one.
A test is marked slow if it needs another: a Matérn, drifting or dynamic linear kernel, or the
default `detect`, which tries drifting kernels.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import skf


def slow(*values, **options):
    """Return a parameter set that is marked slow."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def type_name(value):
    return type(value).__name__


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


CYCLE = skf.DynamicLinear(
    F=[1.0, 0.5],
    G=lambda gap: 0.9**gap * np.array([[np.cos(gap), np.sin(gap)], [-np.sin(gap), np.cos(gap)]]),
    W=lambda gap: gap * np.array([[0.3, 0.1], [0.1, 0.2]]),
    initial=[[2.0, -0.3], [-0.3, 0.5]],
)
KERNELS = [
    skf.Exponential(5),
    skf.Independent(),
    slow(skf.Matern52(3)),
    slow(skf.Drifting(2, 0.2)),
    slow(CYCLE),
]

# These are simulated series, with what SKFCPD 0.2.4 (Li, Wang and Gu) returns for them.
SKFCPD_CASES = [
    (pytest.param if case["kernel"] == "exp" else slow)(case, id=case["name"])
    for case in json.loads(Path(__file__).with_name("skfcpd_cases.json").read_text())
]
