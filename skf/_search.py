"""Run the recursion over one series of any dimension, for `detect` and `Detector`.

A saved `Detector` holds the header and the table, so their layout must not change. A pickled
`Result` may hold `Options` and a `Search`, so nor may the names of their attributes.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skf import _checks
from skf._jit import Floats, argmax, callee, compiled, log_probability
from skf._kalman import segment_rows
from skf._recursion import (
    PROBABILITY,
    SCRATCH_ROWS,
    Candidates,
    normalise,
    observe,
    update_candidates,
)
from skf._system import CONJUGATE, RULE, SKFCPD, System, as_gaussian, pack, transitions
from skf.model import ConjugatePrior, Model

# These are the entries of the header.
SEEN = 0  # The number of observations so far.
NOW = 1  # The time of the latest observation.
SIZE = 2  # The number of columns in use.
BEST = 3  # The column of the most probable candidate.
NEWEST = 4  # The index at which the newest candidate starts.
EVIDENCE = 5  # ln p(y) of the observations so far.
HEADER_LENGTH = 6

# These are the rows of the table, which has a column for each candidate.
WEIGHT = 0  # The log posterior probability.
TIME = 1  # The time at which the candidate starts.
START = 2  # The index at which it starts.
SURVIVAL = 3  # ln(1 − H), where H is the hazard at its start.
PATH = 4  # WEIGHT + PATH is the log probability of the likeliest segmentation that ends with it.
_SEGMENTS = 5  # From here down there is a table of segments for each dimension.

_CHUNK = 4096  # G and W are held in memory for this many observations at a time.


class Trace(NamedTuple):
    """What a run reports. Each field has one entry for each observation."""

    last_change: Floats  # The most probable start of the current segment.
    probability: Floats  # The posterior probability of that start.
    backpointer: Floats  # The likeliest start of the previous segment, if a new one starts here.
    outlier_probability: Floats


@dataclass(frozen=True)
class Options:
    """A model for each dimension, and the pruning settings that `detect` describes."""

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
        _checks.pruning(self.candidates, self.window)


Settings = Options  # Release 0.1's pickles of `Result` use this name.


def as_models(model: Model | Sequence[Model]) -> tuple[Model, ...]:
    return tuple(model) if isinstance(model, Sequence) else (model,)


class Search:
    """The filter's state for one series. Its callers must have checked the input."""

    # `step` caches the latest gap in time, with its G and W.
    _gap = math.nan
    _moves = np.empty(0)

    def __init__(self, options: Options, expected_length: int = 0) -> None:
        self.options = options
        self.header = np.zeros(HEADER_LENGTH)
        self._system = pack(options.models)
        self._limit = int(options.candidates or sys.maxsize)
        self._allocate(expected_length)
        # These arguments of `_advance` never change. The system is unpacked because numba takes
        # longer to receive a named tuple than to compute a step.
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

    def reserve(self, extra_columns: int) -> None:
        """Grow the table so that it has room for that many more candidates, up to the limit."""
        needed = int(self.header[SIZE]) + extra_columns
        capacity = self.table.shape[1]
        if capacity < needed and capacity < self._limit:
            old_table = self.table
            self._allocate(max(needed, 2 * capacity))
            self.table[:, :capacity] = old_table

    def _allocate(self, columns: int) -> None:
        rows = _SEGMENTS + len(self.options.models) * segment_rows(len(self._system.order))
        # A row takes an odd number of cache lines, so that rows do not compete for one cache set.
        cache_lines = (min(columns, self._limit) // 8 + 1) | 1
        self.table = np.zeros((rows, 8 * cache_lines))
        self._scratch = np.empty((SCRATCH_ROWS, 8 * cache_lines))

    @cached_property
    def _buffers(self) -> tuple[Floats, Floats, Floats]:
        """The arrays that `step` reuses for a time, a hazard and a row of the trace."""
        return np.empty(1), np.empty(1), np.empty((1, len(Trace._fields)))

    def run(self, y: Floats, t: Floats, hazard: Floats) -> Trace:
        """Advance by n observations. `y` has shape (n, d), and `t` and `hazard` have shape (n,)."""
        self.reserve(len(y))
        y = as_gaussian(self.options.models, y, t)
        previous_time = self.header[NOW : NOW + 1] if self.seen else t[:1]
        gaps = t - np.concatenate([previous_time, t[:-1]])
        trace = np.empty((len(y), len(Trace._fields)))
        for first in range(0, len(y), _CHUNK):
            part = slice(first, first + _CHUNK)
            transition = transitions(self.options.models, self._system, gaps[part])
            chunk = y[part], t[part], hazard[part], transition, trace[part]
            _advance(self.header, self.table, self._scratch, *chunk, *self._fixed)
        return Trace(*trace.T)

    def step(self, y: Floats, t: float, hazard: float) -> list[float]:
        """Advance by one observation of shape (1, d), and return the fields of its `Trace`.

        This has less overhead than `run`, and reuses G and W while the gap in time stays the same.
        """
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
        """Return the probability that the current segment starts at each index so far."""
        columns = self.columns
        posterior = np.zeros(self.seen)
        posterior[columns[START].astype(np.intp)] = np.exp(columns[WEIGHT])
        if not columns.size:
            posterior[:1] = 1  # Every value so far was missing.
        return posterior

    def segmentation(self, trace: Trace) -> list[int]:
        """Return the likeliest changepoints, by Viterbi's algorithm, from a whole run's trace."""
        columns = self.columns
        start = columns[START, (columns[WEIGHT] + columns[PATH]).argmax()] if columns.size else 0
        starts = []
        while start:
            starts.append(int(start))
            start = trace.backpointer[int(start)]
        return starts[::-1]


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
    """Apply Equation 1 to each observation in turn, and write a row of `trace` for it."""
    system = System(order, observation, parameters, gamma_ratios)
    rule = parameters[0, RULE]
    d = y.shape[1]
    segments = table[_SEGMENTS:].reshape(d, (len(table) - _SEGMENTS) // d, table.shape[1])
    weights, starts = table[WEIGHT], table[START]
    candidates = Candidates(weights, table[TIME], segments, limit, window)
    size, best = int(header[SIZE]), int(header[BEST])
    for k in range(len(y)):
        backpointer = outlier_probability = 0.0
        has_value = False
        for j in range(d):
            has_value |= not math.isnan(y[k, j])
        if has_value:
            if truncate and size and starts[best] > 0:
                size = _drop_starts_before(table, size, starts[best])
                header[EVIDENCE] += normalise(weights, size, scratch[PROBABILITY])[1]

            # Viterbi's step finds the likeliest segmentation that a change here would extend.
            path = 0.0
            if size:
                paths = scratch[PROBABILITY]
                for i in range(size):
                    paths[i] = weights[i] + table[PATH, i]
                likeliest = argmax(paths, size)
                path, backpointer = paths[likeliest], starts[likeliest]

            new_weight = log_probability(hazard[k])
            survival = math.log1p(-hazard[k])
            if not size:
                new_weight = 0.0
            elif rule == CONJUGATE:
                # Every older candidate has the same factor 1 − H(now), so it is divided out.
                new_weight -= survival
                header[EVIDENCE] += survival
            else:
                # Equation 1 uses the hazard at each candidate's own start. The authors' package
                # also multiplies the density of a segment's second point by 0.2.
                second_point = math.log(0.2) if rule == SKFCPD else 0.0
                for i in range(size):
                    weights[i] += table[SURVIVAL, i] + second_point * (starts[i] == header[NEWEST])

            header[NEWEST] = header[SEEN] if size else 0
            new_column, best, size, log_evidence, outlier_probability = update_candidates(
                candidates, size, new_weight, y[k], t[k], transition[k], system, scratch
            )
            starts[new_column] = header[NEWEST]
            table[SURVIVAL, new_column] = survival
            table[PATH, new_column] = path
            header[EVIDENCE] += log_evidence
        else:
            # No segment starts at an observation that is wholly missing, but time still passes.
            observe(weights, segments, size, -1, y[k], transition[k], system, scratch)
        header[SEEN] += 1
        header[NOW] = t[k]
        trace[k, 0] = starts[best]
        trace[k, 1] = math.exp(weights[best])
        trace[k, 2] = backpointer
        trace[k, 3] = outlier_probability
    header[SIZE], header[BEST] = size, best


@callee
def _drop_starts_before(table: Floats, size: int, start: float) -> int:
    """Remove the candidates that start before `start`, and return how many remain."""
    remaining = 0
    for i in range(size):
        if table[START, i] >= start:
            if remaining < i:
                for row in range(len(table)):
                    table[row, remaining] = table[row, i]
            remaining += 1
    return remaining
