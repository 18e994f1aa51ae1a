"""Lemma 1: two Kalman filters for each candidate segment, one fed ones and one fed the data.

A table of segments has a column for each candidate and a row for each quantity, so that every
loop over candidates reads consecutive memory and vectorises.
"""

import math

from skf._jit import Floats, callee, stack

# A segment's summary: its length, uᵀu, μ̂ = uᵀv / uᵀu, and S = vᵀv − (uᵀv)² / uᵀu. Below it come
# the two state means and the lower triangle of the covariance that they share.
COUNT, PRECISION, MEAN, RESIDUAL, SUMMARY = range(5)
# The rows of `errors`: the one-step errors of the two filters, and their variance Q.
ONES, DATA, VARIANCE, ERRORS = range(4)


def height(q: int) -> int:
    """The number of rows in a table of segments whose state has q numbers."""
    return SUMMARY + 2 * q + q * (q + 1) // 2


@callee
def predict(
    segments: Floats,
    size: int,
    newborn: int,
    y: float,
    transition: Floats,
    observation: Floats,
    nugget: float,
    order: tuple[int, ...],
    errors: Floats,
) -> None:
    """Move the first `size` filters on to y, which may be NaN, and write their `errors`.

    Column `newborn` (or none, if −1) starts afresh. `transition` is G and W; `observation` is the
    initial covariance with F as a last row. Only the length of `order` matters: it is part of the
    type, so q is a constant, the loops over q unroll, and the matrices live in registers. Fused,
    the passes would need more checks for overlap than LLVM allows, and not vectorise.
    """
    q = len(order)
    F, ones, data = stack((q,)), stack((q,)), stack((q,))
    G, W, P, GP = stack((q, q)), stack((q, q)), stack((q, q)), stack((q, q))
    for a in range(q):
        F[a] = observation[q, a]
        for b in range(q):
            G[a, b], W[a, b] = transition[0, a, b], transition[1, a, b]
    ones_row, data_row = SUMMARY, SUMMARY + q

    # Predict: m ← G m and P ← G P Gᵀ + W.
    for i in range(size):
        for a in range(q):
            ones[a], data[a] = segments[ones_row + a, i], segments[data_row + a, i]
            for b in range(q):
                P[a, b] = segments[_covariance_row(q, a, b), i]
        for a in range(q):
            moved_ones = moved_data = 0.0
            for b in range(q):
                moved_ones += G[a, b] * ones[b]
                moved_data += G[a, b] * data[b]
                GP[a, b] = 0.0
                for c in range(q):
                    GP[a, b] += G[a, c] * P[c, b]
            segments[ones_row + a, i], segments[data_row + a, i] = moved_ones, moved_data
        for a in range(q):
            for b in range(q):
                moved = W[a, b]
                for c in range(q):
                    moved += GP[a, c] * G[b, c]
                if b <= a:
                    segments[_covariance_row(q, a, b), i] = moved

    if newborn >= 0:
        for row in range(SUMMARY + 2 * q):
            segments[row, newborn] = 0.0
        for a in range(q):
            for b in range(q):
                segments[_covariance_row(q, a, b), newborn] = observation[a, b]
    if math.isnan(y):
        return

    # Compare: the errors 1 − F m and y − F m have variance Q = F P Fᵀ + η.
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
    """With the gain k = P Fᵀ / Q: m ← m + k · error, and P ← P − k Q kᵀ."""
    q = len(order)
    F, gain, ones_row, data_row = stack((q,)), stack((q,)), SUMMARY, SUMMARY + q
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
def summarise(segments: Floats, size: int, errors: Floats) -> None:
    """Add an observation to each summary, by updating formulas in which a large μ̂ cancels early."""
    for i in range(size):
        ones, weight, before = errors[ONES, i], 1 / errors[VARIANCE, i], segments[PRECISION, i]
        after = before + ones * ones * weight
        surprise = errors[DATA, i] - ones * segments[MEAN, i]
        share = surprise * weight / after
        segments[COUNT, i] += 1
        segments[PRECISION, i] = after
        segments[MEAN, i] += share * ones
        segments[RESIDUAL, i] += share * surprise * before
