import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skf

Y = np.random.default_rng(0).normal(np.repeat([0, 5, 0], 30))


@pytest.mark.slow
def test_plot_shows_the_segmentation_above_the_posterior():
    result = skf.detect(Y)
    above, below, _ = skf.plot(result).axes
    assert [line.get_xdata()[0] for line in above.lines[1:]] == [29.5, 59.5]
    assert_allclose(below.images[0].get_array()[:41, 40], result.posterior(40).clip(1e-4))


@pytest.mark.slow
def test_long_series_is_drawn_in_blocks_that_keep_the_mass():
    cells = skf.plot(skf.detect(np.tile(Y, 15))).axes[1].images[0].get_array()
    assert cells.shape == (450, 450)
    assert cells.sum(axis=0).tolist() == pytest.approx([1] * 450, abs=0.05)


def test_cusum_is_drawn_without_a_posterior():
    result = skf.baselines.cusum(Y, calm=Y[:30])
    _, below = skf.plot(result).axes
    assert below.lines[0].get_ydata().tolist() == result.last_change.tolist()


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    for module in "matplotlib", "matplotlib.colors", "matplotlib.figure":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
        skf.plot(skf.baselines.cusum(Y, calm=Y[:30]))
