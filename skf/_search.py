"""The recursion over one series of any dimension, with as many candidates as it is allowed."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skf import _checks
from skf._jit import Floats, compiled, inlined
from skf._kalman import height
from skf._recursion import normalise, observe, weakest
from skf._system import CONJUGATE, RULE, SKFCPD, System, pack, transitions
from skf.model import ConjugatePrior, Model

# The header: observations so far, the latest time, columns in use, the most probable column, the
# newest start, and ln p(y).
SEEN, NOW, SIZE, BEST, NEWEST, EVIDENCE, HEADER = range(7)
# The table's rows, above each dimension's segments. SURVIVAL is ln(1 − H) at the start. WEIGHT +
# PATH is the log probability of the single likeliest segmentation that ends with this candidate.
WEIGHT, TIME, START, SURVIVAL, PATH, _SEGMENTS = range(6)
_CHUNK = 4096  # observations whose G and W are held at once


class Report(NamedTuple):
    """For each observation: the most probable start, its probability, and where the previous
    segment would most likely have started if a new one started here."""

    last_change: Floats
    probability: Floats
    link: Floats


@dataclass(frozen=True)
class Settings:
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

    def __init__(self, settings: Settings) -> None:
        self.settings, self._system = settings, pack(settings.models)
        depth = _SEGMENTS + len(settings.models) * height(len(self._system.order))
        self.header, self.table = np.zeros(HEADER), np.zeros((depth, 0))
        self._scratch, self._limit = np.empty((3, 0)), int(settings.candidates or sys.maxsize)
        # The system is unpacked, since a named tuple takes longer to pass than a step takes.
        options = bool(settings.truncate), self._limit, float(settings.window)
        self._fixed: tuple[Any, ...] = *self._system, *options
        # What `step` keeps between calls.
        self._t, self._hazard, self._report = np.empty(1), np.empty(1), np.empty((1, 3))
        self._gap, self._moves = math.nan, np.empty(0)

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
            # An odd number of cache lines, so that the rows do not compete for one cache set.
            lines = (min(max(needed, 2 * capacity), self._limit) // 8 + 1) | 1
            table = np.zeros((len(self.table), 8 * lines))
            table[:, :capacity] = self.table
            self.table, self._scratch = table, np.empty((3, 8 * lines))

    def run(self, y: Floats, t: Floats, hazard: Floats) -> Report:
        self.reserve(len(y))
        report = np.empty((len(y), 3))
        for first in range(0, len(y), _CHUNK):
            part = slice(first, first + _CHUNK)
            gaps = t[part].copy()  # np.diff would add a tenth to the time of a short series
            gaps[0] -= self.header[NOW] if self.header[SEEN] else gaps[0]
            gaps[1:] -= t[part][:-1]
            moves = transitions(self.settings.models, self._system, gaps)
            chunk = y[part], t[part], hazard[part], moves, report[part]
            _advance(self.header, self.table, self._scratch, *chunk, *self._fixed)
        return Report(*report.T)

    def step(self, y: Floats, t: float, hazard: float) -> list[float]:
        """`run` for one observation, with less overhead: G and W are kept while the gap is."""
        gap = t - self.header[NOW] if self.header[SEEN] else 0.0
        if gap != self._gap:
            self._moves = transitions(self.settings.models, self._system, np.array([gap]))
            self._gap = gap
        self.reserve(1)
        self._t[0], self._hazard[0] = t, hazard
        chunk = y, self._t, self._hazard, self._moves, self._report
        _advance(self.header, self.table, self._scratch, *chunk, *self._fixed)
        row: list[float] = self._report.tolist()[0]
        return row

    def posterior(self) -> Floats:
        columns, out = self.columns, np.zeros(self.seen)
        out[columns[START].astype(np.intp)] = np.exp(columns[WEIGHT])
        if not columns.size:
            out[:1] = 1  # nothing but missing values so far
        return out

    def segmentation(self, report: Report) -> list[int]:
        """The likeliest set of changepoints, by Viterbi's rule, from the report of a whole run."""
        columns, starts = self.columns, []
        start = columns[START, np.argmax(columns[WEIGHT] + columns[PATH])] if columns.size else 0
        while start:
            starts.append(int(start))
            start = report.link[int(start)]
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
    report: Floats,
    order: tuple[int, ...],
    observation: Floats,
    parameters: Floats,
    truncate: bool,
    limit: int,
    window: float,
) -> None:
    system, rule, d = System(order, observation, parameters), parameters[0, RULE], y.shape[1]
    segments = table[_SEGMENTS:].reshape(d, (len(table) - _SEGMENTS) // d, table.shape[1])
    weights, starts = table[WEIGHT], table[START]
    size, best = int(header[SIZE]), int(header[BEST])
    for k in range(len(y)):
        # No segment starts at an observation that is wholly missing; only time passes.
        seen, newborn, link = False, -1, 0.0
        for j in range(d):
            seen |= not math.isnan(y[k, j])
        if seen:
            if truncate and size and starts[best] > 0:
                size = _drop_before(table, size, starts[best])
                header[EVIDENCE] += normalise(weights, size, scratch[0])[1]
            path = -math.inf if size else 0.0
            for i in range(size):
                if weights[i] + table[PATH, i] > path:
                    path, link = weights[i] + table[PATH, i], starts[i]

            birth, survival = math.log(hazard[k]), math.log1p(-hazard[k])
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
            if size == limit:
                newborn = weakest(weights, table[TIME], size, t[k], window)
            else:
                newborn, size = size, size + 1
            weights[newborn], starts[newborn], table[TIME, newborn] = birth, header[NEWEST], t[k]
            table[SURVIVAL, newborn], table[PATH, newborn] = survival, path

        observe(weights, segments, size, newborn, y[k], transition[k], system, scratch)
        if seen:
            best, evidence = normalise(weights, size, scratch[0])
            header[EVIDENCE] += evidence
        header[SEEN], header[NOW] = header[SEEN] + 1, t[k]
        report[k, 0], report[k, 1], report[k, 2] = starts[best], math.exp(weights[best]), link
    header[SIZE], header[BEST] = size, best


@inlined
def _drop_before(table: Floats, size: int, start: float) -> int:
    kept = 0
    for i in range(size):
        if table[START, i] >= start:
            if kept < i:
                for row in range(len(table)):
                    table[row, kept] = table[row, i]
            kept += 1
    return kept
