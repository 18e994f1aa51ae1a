"""Scores for detectors: delay and run length as in the paper, covering and F1 as in TCPD.

Covering and F1 follow van den Burg and Williams, arXiv:2003.06222. Their `truth` is a list of
changepoints, or one such list for each annotator, in a list or a mapping.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Truth = Iterable[int] | Iterable[Iterable[int]] | Mapping[Any, Iterable[int]]


def run_length(last_change: ArrayLike, start: int = 0) -> int:
    """Return the number of observations from `start` to the first alarm, or to the end if none.

    An alarm is a move of `last_change` to a later index. On a series with no change, the average
    of this is the paper's average run length (ARL).

    >>> run_length([0, 0, 0, 2, 2]), run_length([0, 0, 0, 0, 0], start=1)
    (3, 4)
    """
    alarms = np.diff(np.asarray(last_change), prepend=0) > 0
    if not 0 <= start <= len(alarms):
        raise ValueError(f"index {start} is outside a series of {len(alarms)}")
    return int(np.argmax(np.append(alarms[start:], True)))


def detection_delay(last_change: ArrayLike, change: int, start: int = 0) -> int:
    """Return the number of observations from `change` to the first alarm at or after `start`.

    This is the paper's (Γ − τ)⁺, whose mean is the average detection delay (ADD). An alarm before
    the change scores 0, so compare methods only at equal run lengths.

    >>> detection_delay([0, 0, 0, 0, 2], change=2)
    2
    """
    if not start <= change < np.size(last_change):
        raise ValueError(f"change must be from {start} to {np.size(last_change) - 1}, not {change}")
    return max(start + run_length(last_change, start) - change, 0)


def covering(truth: Truth, predicted: Iterable[int], n: int) -> float:
    """Return the length-weighted mean of each true segment's best Jaccard index with a prediction.

    >>> covering([5], [5], n=10), covering([5], [], n=10)
    (1.0, 0.5)
    """
    edges = _edges(predicted, n)
    starts, stops = edges[:-1], edges[1:]
    scores = []
    for annotation in _annotations(truth):
        true_edges = _edges(annotation, n)
        true_starts, true_stops = true_edges[:-1, None], true_edges[1:, None]
        intersection = np.minimum(true_stops, stops) - np.maximum(true_starts, starts)
        union = np.maximum(true_stops, stops) - np.minimum(true_starts, starts)
        scores.append(np.diff(true_edges) @ (intersection / union).max(axis=1) / n)
    return float(np.mean(scores))


def f1(truth: Truth, predicted: Iterable[int], margin: int = 5) -> float:
    """Return F1, with changepoints matched one to one within `margin` and 0 added to every set.

    Precision is against the union of the annotators; recall is averaged over them.

    >>> f1([20], [23]), f1([20], [26])
    (1.0, 0.5)
    """
    predictions = {0, *predicted}
    annotations = [{0, *annotation} for annotation in _annotations(truth)]
    precision = _count_matches(set().union(*annotations), predictions, margin) / len(predictions)
    recall = float(
        np.mean([_count_matches(true, predictions, margin) / len(true) for true in annotations])
    )
    return 2 * precision * recall / (precision + recall)


def _annotations(truth: Truth) -> list[Iterable[int]]:
    items: list[Any] = list(truth.values() if isinstance(truth, Mapping) else truth)
    return items if items and isinstance(items[0], Iterable) else [items]


def _edges(changepoints: Iterable[int], n: int) -> Any:
    edges = np.unique([0, *changepoints, n])
    if n < 1 or edges[0] < 0 or edges[-1] > n:
        raise ValueError(f"changepoints must lie within a series of {n}, not {edges.tolist()}")
    return edges


def _count_matches(truth: set[int], predicted: set[int], margin: int) -> int:
    """Count the matches when each true changepoint in turn takes the nearest free prediction."""
    free = set(predicted)
    for point in sorted(truth):
        near = [(abs(point - other), other) for other in free if abs(point - other) <= margin]
        if near:
            free.remove(min(near)[1])
    return len(predicted) - len(free)
