"""The plots of the HTML report. None of them shows a patient's id."""

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from msgspec.structs import astuple
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.model.profile import MICROSECOND
from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK, count_alerts_at
from clinicwatch.offline.evaluation.evaluate import EQUAL_LOAD_TITLES, METHOD_TITLES, Evaluation
from clinicwatch.offline.evaluation.metrics import estimate
from clinicwatch.offline.evaluation.runs import AUDITED_RISK, RAISED, RISK
from clinicwatch.offline.training.tuning import threshold_grid

_BLACK = "#222222"
_BLUE = "#0b62a4"
_ORANGE = "#c2410c"
_LIGHT_GREY = "#e4e4e4"
_METHOD_COLOURS = {"threshold": _ORANGE, "posterior": _BLUE, RAISED: _BLACK}
_CURVE_COLOURS = {
    RISK: _BLACK,
    AUDITED_RISK: "#7b3294",
    "posterior": _BLUE,
    "time_in_care": _ORANGE,
    "news2": "#15803d",
}
_METHOD_MARKERS = dict(zip(METHOD_TITLES, "hHp<>v^sPXD*od", strict=True))
_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:g}%")
# The quantiles of risk between the calibration plot's bins, which are finest among the high risks.
_BIN_EDGES = [0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.98, 0.99, 0.995, 0.998]
_CURVE_POINTS = 60
_EPISODES_SHOWN = 16  # as in the figure of Li, Wang and Gu
_EPISODES_PER_ROW = 4


def plot_calibration(evaluation: Evaluation) -> Figure:
    """Plot the share of visits that were ill against their predicted risk."""
    figure, axes = _single_plot("Predicted risk", "Visits labelled ill")
    has_score = evaluation.cohort.in_period & ~np.isnan(evaluation.run.score)
    risk = expit(evaluation.run.score[has_score])
    label = evaluation.cohort.label[has_score]
    bins = np.searchsorted(np.quantile(risk, _BIN_EDGES), risk)
    predicted = np.array([risk[bins == number].mean() for number in np.unique(bins)])
    observed = np.array([label[bins == number].mean() for number in np.unique(bins)])
    ends = [predicted.min() / 2, min(2 * max(predicted.max(), observed.max()), 1)]
    axes.plot(ends, ends, color="grey", linestyle=":", label="Perfect calibration")
    # A logarithmic axis cannot show zero, so a bin with no ill visit is drawn on the lower edge.
    axes.plot(predicted, observed.clip(ends[0]), "o-", color=_BLUE, clip_on=False, label="Model")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set(major_formatter=_PERCENT, minor_formatter=NullFormatter())
    axes.legend(frameon=False)
    return figure


def plot_equal_loads(evaluation: Evaluation) -> Figure:
    """Plot the share of episodes caught before the test against the load, for the main methods."""
    figure, axes = _single_plot("Alerts a week for 100 patients", "Episodes caught before the test")
    figure.set_size_inches(7.2, 4.2)
    marked = [load.alerts_per_100_patient_days for load in evaluation.summary.equal_loads]
    loads = np.linspace(0, 1.5 * max(marked), 2 * _CURVE_POINTS)[1:]
    for method, colour in _CURVE_COLOURS.items():
        if curve := evaluation.curves.get(method):
            shares = [estimate(curve.at(load, curve.caught_before_test)) for load in loads]
            value, low, high = np.array([(0, 0, 0), *(astuple(s) for s in shares if s)]).T
            weekly = DAYS_A_WEEK * np.append(0, loads)[: len(value)]
            axes.plot(weekly, value, color=colour, label=EQUAL_LOAD_TITLES[method])
            axes.fill_between(weekly, low, high, color=colour, alpha=0.12, linewidth=0)
    for load in marked:
        axes.axvline(DAYS_A_WEEK * load, color="grey", linestyle=":")
    axes.set(xlim=(0, DAYS_A_WEEK * loads[-1]), ylim=(0, None))
    axes.yaxis.set_major_formatter(_PERCENT)
    figure.legend(frameon=False, loc="outside upper center", ncols=len(_CURVE_COLOURS))
    return figure


def plot_catches(evaluation: Evaluation) -> Figure:
    """Plot the share of episodes caught against the alert rate.

    A marker shows each method as it was tuned. Curves show two rules as their threshold moves.
    """
    figure, axes = _single_plot("Alerts per 100 patient-days", "Episodes caught")
    summary = evaluation.summary
    rate_per_alert = 100 / summary.patient_days
    for rule, sweep in _threshold_sweeps(evaluation).items():
        curve = [count_alerts_at(evaluation.cohort, alerts) for alerts in sweep]
        axes.plot(
            [rate_per_alert * counts.alerts for counts in curve],
            [counts.caught / summary.episodes for counts in curve],
            color=_METHOD_COLOURS[rule],
        )
    for method, metrics in summary.methods.items():
        axes.plot(
            rate_per_alert * metrics.alerts,
            metrics.caught / summary.episodes,
            _METHOD_MARKERS[method],
            color=_METHOD_COLOURS.get(method, "dimgrey"),
            label=METHOD_TITLES[method],
        )
    fewest_alerts = min(
        (metrics.alerts for metrics in summary.methods.values() if metrics.alerts), default=1
    )
    axes.set_xscale("log", nonpositive="mask")
    axes.set(xlim=(rate_per_alert * fewest_alerts / 5, None), ylim=(0, 1))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter(_PERCENT)
    figure.legend(
        frameon=False, fontsize="small", loc="outside lower center", ncols=3, columnspacing=1
    )
    return figure


def plot_episodes(evaluation: Evaluation) -> Figure:
    """Plot the risk and the alerts around episodes that are drawn at random."""
    cohort = evaluation.cohort
    episodes = np.random.default_rng(0).permutation(len(cohort.episodes))[:_EPISODES_SHOWN]
    rows = ceil(len(episodes) / _EPISODES_PER_ROW)
    figure = Figure(figsize=(11, 1 + 1.7 * rows), layout="constrained")
    grid = figure.subplots(rows, _EPISODES_PER_ROW, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in grid[len(episodes) :]:
        axes.set_visible(False)
    for axes, episode in zip(grid, episodes, strict=False):
        _draw_episode(axes, evaluation, episode)
    handles, labels = grid[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel(f"{cohort.profile.time_unit.title()} from the positive test or onset", size=10)
    return figure


def _threshold_sweeps(evaluation: Evaluation) -> dict[str, list[NDArray[np.int64]]]:
    """Return the alerts of two rules at a range of thresholds. The audit alone has neither."""
    cohort, run = evaluation.cohort, evaluation.run
    sweeps = {}
    for rule in ("threshold", "posterior"):
        if (score := run.alert_scores.get(rule)) and np.isfinite(score.value).any():
            grid = threshold_grid(score.value[np.isfinite(score.value)], _CURVE_POINTS)
            sweeps[rule] = [score.alerts(cohort, threshold, run.score) for threshold in grid]
    return sweeps


def _draw_episode(axes: Axes, evaluation: Evaluation, episode: int) -> None:
    """Draw the risk from four alert windows before an episode's labels to two after them."""
    cohort, run = evaluation.cohort, evaluation.run
    detections = run.detections[run.rule]
    window = cohort.profile.window
    start = cohort.episode_column("start")[episode]
    end = cohort.episode_column("end")[episode]
    anchor = cohort.episode_column("anchor")[episode]

    def from_anchor(times: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.asarray((times - anchor) / (cohort.profile.unit / MICROSECOND))

    visits = cohort.visits_of(cohort.episode_column("patient")[episode])
    times = cohort.time[visits]
    visits = visits[(times > start - 4 * window) & (times < end + 2 * window)]
    alerts = np.intersect1d(detections.alerts, visits)

    left, right = from_anchor(np.array([start, end]))
    axes.axvspan(left, right, color=_LIGHT_GREY, label="Labelled ill")
    if run.model:
        threshold = run.model.settings.rules["threshold"].high_risk
        axes.axhline(threshold, color=_ORANGE, linestyle="--", linewidth=1, label="Threshold")
    risk = expit(run.score[visits])
    axes.plot(from_anchor(cohort.time[visits]), risk, ".-", color=_BLACK, ms=3, lw=1, label="Risk")
    if detections.firing is not None:
        onsets = from_anchor(detections.onset[alerts])
        full_height = axes.get_xaxis_transform()
        axes.vlines(onsets, 0, 1, _BLUE, "--", label="Changepoint", lw=1, transform=full_height)
    alert_risk = expit(run.score[alerts])
    axes.plot(from_anchor(cohort.time[alerts]), alert_risk, "o", color=_BLUE, label="Alert")
    axes.set_yscale("log")
    axes.yaxis.set(major_formatter=_PERCENT, minor_formatter=NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)


def _single_plot(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, 4.6), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
