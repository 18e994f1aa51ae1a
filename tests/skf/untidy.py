"""Kinds of series that trouble changepoint libraries.

Each function in `KINDS` takes a random generator, and returns the values, the true changepoints and
the period or None.
"""

import numpy as np


def _spiked(y, rng, count, low, high):
    indices = rng.choice(np.arange(0, len(y), 3), count, replace=False)
    y[indices] += rng.choice([-1, 1], count) * rng.uniform(low, high, count)
    return y


def _excursion(rng, length):
    y = rng.normal(size=200)
    y[100 : 100 + length] += 8
    return y, [100, 100 + length], None


def _seasonal(rng, period, shape, slope=0.0):
    t = np.arange(max(600, 8 * period))
    wave = shape(t % period / period)
    return 4 * wave + slope * t + 2 * (t >= 300) + rng.normal(size=len(t)), [300], period


def step(n, size):
    return size * (np.arange(n) >= n // 2)


KINDS = {
    "noise": lambda rng: (rng.normal(size=300), [], None),
    "a step of 2 SD": lambda rng: (step(200, 2) + rng.normal(size=200), [100], None),
    "the SD triples": lambda rng: ((1 + step(200, 2)) * rng.normal(size=200), [100], None),
    "spikes and a step": lambda rng: (
        _spiked(step(200, 4) + rng.normal(size=200), rng, 4, 8, 15),
        [100],
        None,
    ),
    "huge spikes and a step": lambda rng: (
        _spiked(step(200, 4) + rng.normal(size=200), rng, 8, 100, 10_000),
        [100],
        None,
    ),
    "an excursion of 3 points": lambda rng: _excursion(rng, 3),
    "an excursion of 5 points": lambda rng: _excursion(rng, 5),
    "lognormal": lambda rng: (rng.lognormal(size=400), [], None),
    "lognormal, five times as large": lambda rng: (
        rng.lognormal(step(400, np.log(5)), 0.7),
        [200],
        None,
    ),
    "4 added to lognormal": lambda rng: (step(400, 4) + rng.lognormal(size=400), [200], None),
    "exponential": lambda rng: (rng.exponential(size=400), [], None),
    "skewed to the left": lambda rng: (100 - rng.gamma(1.5, size=300), [], None),
    "Student's t, 2 degrees": lambda rng: (rng.standard_t(2, 400), [], None),
    "counts, 0.05 a point": lambda rng: (rng.poisson(0.05, 400), [], None),
    "counts, 0.3 a point": lambda rng: (rng.poisson(0.3, 400), [], None),
    "counts, 1 a point": lambda rng: (rng.poisson(1, 400), [], None),
    "counts, from 0.2 to 3": lambda rng: (rng.poisson(0.2 + step(400, 2.8)), [200], None),
    "6 SD on a trend": lambda rng: (
        rng.uniform(0.1, 2) * np.arange(300) + step(300, 6) + rng.normal(size=300),
        [150],
        None,
    ),
    "10 SD beside a huge step": lambda rng: (
        np.repeat([0, 10, 10 ** rng.uniform(2.5, 5)], 80) + rng.normal(size=240),
        [80, 160],
        None,
    ),
    "2 SD in a sine": lambda rng: _seasonal(rng, 24, lambda x: np.sin(2 * np.pi * x)),
    "2 SD among weekends": lambda rng: _seasonal(rng, 7, lambda x: -2.0 * (x > 0.7), 0.005),
    "2 SD in a sawtooth": lambda rng: _seasonal(rng, 50, lambda x: 2 * x),
}


def is_right(predicted, truth, margin=5):
    """Return whether every true change is found within `margin` points, and no other."""
    return len(predicted) == len(truth) and np.allclose(predicted, truth, atol=margin, rtol=0)
