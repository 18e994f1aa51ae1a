import numpy as np

from clinicwatch.offline.training.baselines import cusum


def test_cusum_matches_sums_worked_by_hand():
    score = np.array([0.0, 0, 3, 3, -9, 5, 7])
    count = np.array([1, 2, 3, 4, 5, 1, 2])  # the last two visits are a second patient's
    sums, rise_start = cusum(score, count, 0.5)
    assert sums.tolist() == [0, 0, 2.5, 4, 0, 0, 1.5]
    assert rise_start[sums > 0].tolist() == [2, 2, 6]
