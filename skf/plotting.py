"""Plot a series above its posterior, as in the paper's figure of multiple changepoints."""

import math
from typing import TYPE_CHECKING

import numpy as np

from skf._jit import Floats
from skf.detection import Changes, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CELLS = 600  # A longer series is drawn in blocks of observations.
_ACCENT = "#c2410c"


def plot(result: Changes, figure: "Figure | None" = None) -> "Figure":
    """Draw the series with its segmentation, above the posterior of the current segment's start.

    Both axes count observations. Pass `matplotlib.pyplot.figure()` to draw in a window. This needs
    matplotlib, which the `plot` extra installs.
    """
    try:
        from matplotlib.colors import LogNorm
        from matplotlib.figure import Figure
    except ModuleNotFoundError as error:
        message = "skf.plot needs matplotlib: install it with `pip install matplotlib`"
        raise ModuleNotFoundError(message, name=error.name) from error

    n = len(result.t)
    if not n:
        raise ValueError("an empty series cannot be plotted")
    figure = figure or Figure(figsize=(8, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 3))
    above.plot(result.y, linewidth=1, marker=".", markersize=2)
    for start in result.segmentation:
        above.axvline(start - 0.5, color=_ACCENT, linestyle="--", linewidth=1)
    above.set(ylabel="y", title="The series, and its changepoints in hindsight")

    if isinstance(result, Result):
        if outliers := result.outliers:
            above.plot(outliers, result.y[outliers], "o", color=_ACCENT, markerfacecolor="none")
        block = math.ceil(n / _MAX_CELLS)
        cells = _posteriors(result, block)
        edges = -0.5, block * len(cells) - 0.5
        image = below.imshow(
            cells.clip(1e-4),
            cmap="Greys",
            norm=LogNorm(1e-4, 1),
            origin="lower",
            aspect="auto",
            extent=(*edges, *edges),
        )
        figure.colorbar(image, ax=below, label="posterior probability")
    below.plot(result.last_change, ".", color=_ACCENT, markersize=3, label="last_change")
    below.set(xlabel="observation", ylabel="start of the current segment")
    below.set(xlim=(-0.5, n - 0.5), ylim=(-0.5 - 0.02 * n, n - 0.5))
    below.legend(loc="upper left", frameon=False)
    return figure


def _posteriors(result: Result, block: int) -> Floats:
    """Return the probability of each block of starts (rows) at the end of each block (columns)."""
    n = len(result.t)
    block_starts = np.arange(0, n, block)
    cells = np.zeros((len(block_starts), len(block_starts)))
    for column, first in enumerate(block_starts.tolist()):
        posterior = result.posterior(min(first + block, n) - 1)
        cells[: column + 1, column] = np.add.reduceat(posterior, block_starts[: column + 1])
    return cells
