"""The recursion over one series of any dimension, with as many candidates as it is allowed."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skf import _checks
from skf._jit import LANES, Floats, argmax, callee, compiled, log_or_never
from skf._kalman import height
from skf._recursion import PROBABILITY, SCRATCH, Candidates, normalise, observe, take
from skf._system import CONJUGATE, RULE, SKFCPD, System, as_gaussian, pack, transitions
from skf.model import ConjugatePrior, Model

# The header: observations so far, the latest time, columns in use, the most probable column, the
# newest start, and ln p(y).
SEEN, NOW, SIZE, BEST, NEWEST, EVIDENCE, HEADER = range(7)
# The table's rows, above each dimension's segments. SURVIVAL is ln(1 − H) at the start. WEIGHT +
# PATH is the log probability of the single likeliest segmentation that ends with this candidate.
WEIGHT, TIME, START, SURVIVAL, PATH, _SEGMENTS = range(6)
_CHUNK = 4096  # observations whose G and W are held at once


class Trace(NamedTuple):
    """For each observation: the most probable start, its probability, where the previous
    segment would most likely have started if a new one started here, and whether it is wild."""

    last_change: Floats
    probability: Floats
    link: Floats
    outlier_probability: Floats


_TRACE = len(Trace._fields)


@dataclass(frozen=True)
class Options:
    models: tuple[Model, ...]
    truncate: bool = False
    candidates: int | None = None
    window: float = 0.0

    def __post_init__(self) -> None:
        if not (self.models and all(isinstance(model, Model) for model in self.models)):
            raise TypeError("model must be a Model, or a list with one for each dimension")
        priors = [model.prior for model in self.models]
        if len({None if isinstance(p, ConjugatePrior) else p.two_point for p in priors}) > 1:
            raise ValueError("every dimension must have the same kind of prior")
        _checks.bounds(self.candidates, self.window)


def as_models(model: Model | Sequence[Model]) -> tuple[Model, ...]:
    return tuple(model) if isinstance(model, Sequence) else (model,)


class Search:
    """The state of one series. It trusts its input."""

    _gap, _moves = math.nan, np.empty(0)  # what `step` keeps between calls

    def __init__(self, options: Options, expected: int = 0) -> None:
        self.options, self._system = options, pack(options.models)
        self.header, self._limit = np.zeros(HEADER), int(options.candidates or sys.maxsize)
        self._allocate(expected)
        # The system is unpacked, since a named tuple takes longer to pass than a step takes.
        pruning = bool(options.truncate), self._limit, float(options.window)
        self._fixed: tuple[Any, ...] = *self._system, *pruning

    @property
    def seen(self) -> int:
        return int(self.header[SEEN])

    @property
    def last_change(self) -> int:
        return int(self.table[START, int(self.header[BEST])]) if self.header[SIZE] else 0

    @property
    def columns(self) -> Floats:
        """The part of the table that is in use."""
        return self.table[:, : int(self.header[SIZE])]

    def reserve(self, more: int) -> None:
        needed, capacity = int(self.header[SIZE]) + more, self.table.shape[1]
        if capacity < needed and capacity < self._limit:
            old = self.table
            self._allocate(max(needed, 2 * capacity))
            self.table[:, :capacity] = old

    def _allocate(self, columns: int) -> None:
        depth = _SEGMENTS + len(self.options.models) * height(len(self._system.order))
        # An odd number of cache lines, so that the rows do not compete for one cache set.
        width = 8 * ((min(columns, self._limit) // 8 + 1) | 1)
        self.table, self._scratch = np.zeros((depth, width)), np.empty((SCRATCH, width))

    @cached_property
    def _buffers(self) -> tuple[Floats, Floats, Floats]:
        return np.empty(1), np.empty(1), np.empty((1, _TRACE))

    def run(self, y: Floats, t: Floats, hazard: Floats) -> Trace:
        self.reserve(len(y))
        trace, gaps = np.empty((len(y), _TRACE)), np.empty(len(y))
        y = as_gaussian(self.options.models, y, t)
        _find_gaps(self.header, t, gaps)
        for first in range(0, len(y), _CHUNK):
            part = slice(first, first + _CHUNK)
            moves = transitions(self.options.models, self._system, gaps[part])
            chunk = y[part], t[part], hazard[part], moves, trace[part]
            _advance(self.header, self.table, self._scratch, *chunk, *self._fixed)
        return Trace(trace[:, 0], trace[:, 1], trace[:, 2], trace[:, 3])

    def step(self, y: Floats, t: float, hazard: float) -> list[float]:
        """`run` for one observation, with less overhead: G and W are kept while the gap is."""
        gap = t - self.header[NOW] if self.header[SEEN] else 0.0
        if gap != self._gap:
            self._moves = transitions(self.options.models, self._system, np.array([gap]))
            self._gap = gap
        self.reserve(1)
        times, hazards, trace = self._buffers
        times[0], hazards[0] = t, hazard
        chunk = as_gaussian(self.options.models, y, times), times, hazards, self._moves, trace
        _advance(self.header, self.table, self._scratch, *chunk, *self._fixed)
        row: list[float] = trace.tolist()[0]
        return row

    def posterior(self) -> Floats:
        columns, out = self.columns, np.zeros(self.seen)
        out[columns[START].astype(np.intp)] = np.exp(columns[WEIGHT])
        if not columns.size:
            out[:1] = 1  # nothing but missing values so far
        return out

    def segmentation(self, trace: Trace) -> list[int]:
        """The likeliest set of changepoints, by Viterbi's rule, from the trace of a whole run."""
        columns, starts = self.columns, []
        start = columns[START, (columns[WEIGHT] + columns[PATH]).argmax()] if columns.size else 0
        while start:
            starts.append(int(start))
            start = trace.link[int(start)]
        return starts[::-1]


@compiled
def _find_gaps(header: Floats, t: Floats, gaps: Floats) -> None:
    for k in range(len(t)):
        gaps[k] = t[k] - (t[k - 1] if k else header[NOW] if header[SEEN] else t[0])


@compiled
def _advance(
    header: Floats,
    table: Floats,
    scratch: Floats,
    y: Floats,
    t: Floats,
    hazard: Floats,
    transition: Floats,
    trace: Floats,
    order: tuple[int, ...],
    observation: Floats,
    parameters: Floats,
    gamma_ratios: Floats,
    truncate: bool,
    limit: int,
    window: float,
) -> None:
    system = System(order, observation, parameters, gamma_ratios)
    rule, d = parameters[0, RULE], y.shape[1]
    segments = table[_SEGMENTS:].reshape(d, (len(table) - _SEGMENTS) // d, table.shape[1])
    weights, starts = table[WEIGHT], table[START]
    candidates = Candidates(weights, table[TIME], segments, limit, window, LANES)
    size, best = int(header[SIZE]), int(header[BEST])
    for k in range(len(y)):
        # No segment starts at an observation that is wholly missing; only time passes.
        seen, link, wild = False, 0.0, 0.0
        for j in range(d):
            seen |= not math.isnan(y[k, j])
        if seen:
            if truncate and size and starts[best] > 0:
                size = _drop_before(table, size, starts[best])
                header[EVIDENCE] += normalise(weights, size, size, scratch[PROBABILITY])[1]
            path, paths = 0.0, scratch[PROBABILITY]
            if size:
                for i in range(size):
                    paths[i] = weights[i] + table[PATH, i]
                likeliest = argmax(paths, size)
                path, link = paths[likeliest], starts[likeliest]

            birth, survival = log_or_never(hazard[k]), math.log1p(-hazard[k])
            if not size:
                birth = 0.0
            elif rule == CONJUGATE:  # 1 − H(now) is common to the survivors, so it factors out
                birth -= survival
                header[EVIDENCE] += survival
            else:
                second_point = math.log(0.2) if rule == SKFCPD else 0.0
                for i in range(size):
                    weights[i] += table[SURVIVAL, i] + second_point * (starts[i] == header[NEWEST])

            header[NEWEST] = header[SEEN] if size else 0
            taken = take(candidates, size, birth, y[k], t[k], transition[k], system, scratch)
            newborn, best, size, evidence, wild = taken
            starts[newborn] = header[NEWEST]
            table[SURVIVAL, newborn], table[PATH, newborn] = survival, path
            header[EVIDENCE] += evidence
        else:
            observe(weights, segments, size, -1, y[k], transition[k], system, scratch)
        header[SEEN], header[NOW] = header[SEEN] + 1, t[k]
        trace[k, 0], trace[k, 1] = starts[best], math.exp(weights[best])
        trace[k, 2], trace[k, 3] = link, wild
    header[SIZE], header[BEST] = size, best


@callee
def _drop_before(table: Floats, size: int, start: float) -> int:
    kept = 0
    for i in range(size):
        if table[START, i] >= start:
            if kept < i:
                for row in range(len(table)):
                    table[row, kept] = table[row, i]
            kept += 1
    return kept
