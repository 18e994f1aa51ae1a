"""Lemma 1: two Kalman filters for each candidate segment, one fed ones and one fed the data.

A table of segments has a column for each candidate and a row for each quantity, so that every
loop over candidates reads consecutive memory and vectorises.
"""

from skf._jit import Floats, inlined, stack

# A segment's summary: its length, uᵀu, μ̂ = uᵀv / uᵀu, and S = vᵀv − (uᵀv)² / uᵀu. Below it come
# the two state means and the lower triangle of the covariance that they share.
COUNT, PRECISION, MEAN, RESIDUAL, SUMMARY = range(5)
# The rows of `errors`: the one-step errors of the two filters, and their variance Q.
ONES, DATA, VARIANCE = range(3)


def height(q: int) -> int:
    """The number of rows in a table of segments whose state has q numbers."""
    return SUMMARY + 2 * q + q * (q + 1) // 2


@inlined
def filter_all(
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
    type, so q is a constant, the loops over q unroll, and the matrices live in registers.
    """
    q = len(order)
    F, gain, ones, data = stack((q,)), stack((q,)), stack((q,)), stack((q,))
    G, W, initial = stack((q, q)), stack((q, q)), stack((q, q))
    P, GP = stack((q, q)), stack((q, q))
    for a in range(q):
        F[a] = observation[q, a]
        for b in range(q):
            G[a, b], W[a, b] = transition[0, a, b], transition[1, a, b]
            initial[a, b] = observation[a, b]
    if newborn >= 0:
        for row in range(len(segments)):
            segments[row, newborn] = 0.0
    seen, y = (1.0, y) if y == y else (0.0, 0.0)
    ones_row, data_row, covariance_row = SUMMARY, SUMMARY + q, SUMMARY + 2 * q

    for i in range(size):
        for a in range(q):
            for b in range(q):
                high, low = max(a, b), min(a, b)
                P[a, b] = segments[covariance_row + high * (high + 1) // 2 + low, i]

        # Predict: m ← G m and P ← G P Gᵀ + W.
        for a in range(q):
            ones[a] = data[a] = 0.0
            for b in range(q):
                ones[a] += G[a, b] * segments[ones_row + b, i]
                data[a] += G[a, b] * segments[data_row + b, i]
                GP[a, b] = 0.0
                for c in range(q):
                    GP[a, b] += G[a, c] * P[c, b]
        for a in range(q):
            for b in range(q):
                moved = W[a, b]
                for c in range(q):
                    moved += GP[a, c] * G[b, c]
                if b <= a:
                    P[a, b] = P[b, a] = initial[a, b] if i == newborn else moved

        # Compare: the errors 1 − F m and y − F m have variance Q = F P Fᵀ + η.
        ones_error, data_error, Q = 1.0, y, nugget
        for a in range(q):
            gain[a] = 0.0
            for b in range(q):
                gain[a] += P[a, b] * F[b]
            ones_error -= F[a] * ones[a]
            data_error -= F[a] * data[a]
            Q += F[a] * gain[a]
        errors[ONES, i], errors[DATA, i], errors[VARIANCE, i] = ones_error, data_error, Q

        # Correct, by nothing if y is missing.
        for a in range(q):
            k = gain[a] * (seen / Q)
            segments[ones_row + a, i] = ones[a] + k * ones_error
            segments[data_row + a, i] = data[a] + k * data_error
            for b in range(q):
                if b <= a:
                    segments[covariance_row + a * (a + 1) // 2 + b, i] = P[a, b] - k * gain[b]


@inlined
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
