import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import skf
from skf.baselines import Cusum, bocpd, cusum


def test_bocpd_is_the_textbook_recursion():
    y = np.random.default_rng(0).normal(np.repeat([0, 3], 20))
    result = bocpd(y, calm=y[:20], hazard=0.05)
    prior, noise = result.model.prior, 1 + result.model.nugget
    fresh = [prior.mean, prior.strength * noise, prior.shape, prior.scale * noise]
    runs, posterior = np.empty((0, 4)), np.empty(0)
    for k, value in enumerate(y):
        mean, kappa, a, b = np.vstack([runs, fresh]).T
        density = student.pdf(value, 2 * a, mean, np.sqrt(b * (kappa + 1) / (a * kappa)))
        posterior = np.append(0.95 * posterior, 0.05) * density
        posterior /= posterior.sum()
        assert_allclose(result.posterior(k), posterior)
        gain = (value - mean) / (kappa + 1)
        runs = np.column_stack(
            [mean + gain, kappa + 1, a + 0.5, b + kappa * gain * (value - mean) / 2]
        )


def test_cusum_has_the_run_length_that_theory_gives():
    # Siegmund's approximation for one side, halved for two: 169 at drift ½ and threshold 4.
    b = 4 + 1.166
    expected = (np.exp(b) - b - 1) / 0.5 / 2
    rng, lengths = np.random.default_rng(0), []
    for _ in range(600):
        detector, n = Cusum(0, 1, threshold=4), 1
        while not detector.update(rng.normal()).is_new:
            n += 1
        lengths.append(n)
    assert np.mean(lengths) == pytest.approx(expected, rel=0.1)


def test_cusum_skips_missing_values_and_finds_a_rise_and_a_fall():
    y = np.repeat([0.0, 4, 0], 10)
    y[[3, 11]] = np.nan
    result = cusum(y, calm=[-1, 0, 1])
    assert result.changepoints == result.segmentation == [10, 20]
    assert skf.metrics.detection_delay(result.last_change, 10) == 2


def test_cusum_needs_calm_data_that_varies():
    with pytest.raises(ValueError, match="two or more different values"):
        cusum([1, 2], calm=[3, 3])
