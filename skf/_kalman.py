"""The paper's Lemma 1: two Kalman filters for each candidate segment.

One filter is fed a constant 1 and the other is fed the data. Their standardised one-step errors
are the vectors u and v of Equations 8 and 9.

A table of segments has a column for each candidate and a row for each quantity, so that every
loop over candidates reads consecutive memory and vectorises. `size` is the number of columns in
use, and q is the length of the kernel's state.
"""

import math

from skf._jit import Floats, callee, stack

# The first SUMMARY rows of a table summarise each segment: its length, uᵀu, μ̂ = uᵀv / uᵀu, and
# S = vᵀv − (uᵀv)² / uᵀu. Below them come the state means of the two filters, and then the lower
# triangle of the covariance that they share.
COUNT, PRECISION, MEAN, RESIDUAL, SUMMARY = range(5)
# The rows of `errors` are the one-step errors of the two filters and their variance Q. ERRORS is
# the number of rows.
ONES, DATA, VARIANCE, ERRORS = range(4)


def segment_rows(q: int) -> int:
    """Return the number of rows in a table of segments whose state has length q."""
    return SUMMARY + 2 * q + q * (q + 1) // 2


@callee
def predict(
    segments: Floats,
    size: int,
    new_column: int,
    y: float,
    transition: Floats,
    observation: Floats,
    nugget: float,
    order: tuple[int, ...],
    errors: Floats,
) -> None:
    """Advance the filters to the time of y, and write their one-step `errors` unless y is NaN.

    A new segment starts in `new_column`, or nowhere if that is −1. `transition` holds G and W,
    with shape (2, q, q). `observation` holds the initial covariance and then F, with shape
    (q + 1, q).

    Only the length of `order` matters. A tuple's length is part of its type, so q is a constant to
    the compiler, which unrolls the loops over q and keeps the matrices in registers. The passes
    over the candidates must stay separate: one fused loop would need more checks for overlapping
    memory than LLVM allows, and would not vectorise.
    """
    q = len(order)
    F, ones, data = stack((q,)), stack((q,)), stack((q,))
    G, W, P, GP = stack((q, q)), stack((q, q)), stack((q, q)), stack((q, q))
    for a in range(q):
        F[a] = observation[q, a]
        for b in range(q):
            G[a, b], W[a, b] = transition[0, a, b], transition[1, a, b]
    ones_row, data_row = SUMMARY, SUMMARY + q

    # Predict the state: m ← G m and P ← G P Gᵀ + W.
    for i in range(size):
        for a in range(q):
            ones[a], data[a] = segments[ones_row + a, i], segments[data_row + a, i]
            for b in range(q):
                P[a, b] = segments[_covariance_row(q, a, b), i]
        for a in range(q):
            next_ones = next_data = 0.0
            for b in range(q):
                next_ones += G[a, b] * ones[b]
                next_data += G[a, b] * data[b]
                GP[a, b] = 0.0
                for c in range(q):
                    GP[a, b] += G[a, c] * P[c, b]
            segments[ones_row + a, i], segments[data_row + a, i] = next_ones, next_data
        for a in range(q):
            for b in range(q):
                covariance = W[a, b]
                for c in range(q):
                    covariance += GP[a, c] * G[b, c]
                if b <= a:
                    segments[_covariance_row(q, a, b), i] = covariance

    if new_column >= 0:
        for row in range(SUMMARY + 2 * q):
            segments[row, new_column] = 0.0
        for a in range(q):
            for b in range(q):
                segments[_covariance_row(q, a, b), new_column] = observation[a, b]
    if math.isnan(y):
        return

    # The errors 1 − F m and y − F m both have the variance Q = F P Fᵀ + η.
    for i in range(size):
        ones_error, data_error, Q = 1.0, y, nugget
        for a in range(q):
            ones_error -= F[a] * segments[ones_row + a, i]
            data_error -= F[a] * segments[data_row + a, i]
            for b in range(q):
                Q += F[a] * F[b] * segments[_covariance_row(q, a, b), i]
        errors[ONES, i], errors[DATA, i], errors[VARIANCE, i] = ones_error, data_error, Q


@callee
def correct(
    segments: Floats, size: int, observation: Floats, order: tuple[int, ...], errors: Floats
) -> None:
    """Correct the filters by their `errors`: m ← m + k · error and P ← P − k Q kᵀ.

    The Kalman gain is k = P Fᵀ / Q.
    """
    q = len(order)
    F, gain = stack((q,)), stack((q,))
    ones_row, data_row = SUMMARY, SUMMARY + q
    for a in range(q):
        F[a] = observation[q, a]
    for i in range(size):
        ones_error, data_error, Q = errors[ONES, i], errors[DATA, i], errors[VARIANCE, i]
        for a in range(q):
            gain[a] = 0.0
            for b in range(q):
                gain[a] += segments[_covariance_row(q, a, b), i] * F[b] * (1 / Q)
        for a in range(q):
            segments[ones_row + a, i] += gain[a] * ones_error
            segments[data_row + a, i] += gain[a] * data_error
            for b in range(q):
                if b <= a:
                    segments[_covariance_row(q, a, b), i] -= gain[a] * Q * gain[b]


@callee
def _covariance_row(q: int, a: int, b: int) -> int:
    return SUMMARY + 2 * q + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@callee
def update_summaries(segments: Floats, size: int, errors: Floats) -> None:
    """Add one observation to the summary of each segment.

    As in Welford's algorithm, μ̂ is subtracted before anything is squared, so a large mean costs S
    no accuracy.
    """
    for i in range(size):
        ones_error = errors[ONES, i]
        weight = 1 / errors[VARIANCE, i]
        old_precision = segments[PRECISION, i]
        new_precision = old_precision + ones_error * ones_error * weight
        innovation = errors[DATA, i] - ones_error * segments[MEAN, i]
        scaled_innovation = innovation * weight / new_precision
        segments[COUNT, i] += 1
        segments[PRECISION, i] = new_precision
        segments[MEAN, i] += scaled_innovation * ones_error
        segments[RESIDUAL, i] += scaled_innovation * innovation * old_precision
