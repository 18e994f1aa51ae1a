"""The report's figures. They name no patient."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import expit

from clinicwatch.model.profile import MICROSECOND
from clinicwatch.offline.cohort.alert_counts import count, raised
from clinicwatch.offline.evaluation.evaluate import METHODS, Evaluation
from clinicwatch.offline.evaluation.runs import RAISED
from clinicwatch.offline.training.tuning import alerts_of, limits, shifted

_INK, _OURS, _PLAIN, _SHADE = "#222222", "#0b62a4", "#c2410c", "#e4e4e4"
_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:g}%")
_BINS = [0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.98, 0.99, 0.995, 0.998, 1]  # finest at the top
_GRID = 4


def calibration(evaluation: Evaluation) -> Figure:
    """The share of visits that were ill, against the risk that they were given."""
    figure, axes = _single("Predicted risk", "Visits labelled ill")
    scored = evaluation.cohort.counted & ~np.isnan(evaluation.run.score)
    risk, label = expit(evaluation.run.score[scored]), evaluation.cohort.label[scored]
    bins = np.searchsorted(np.quantile(risk, _BINS[1:-1]), risk)
    predicted, observed = np.transpose(
        [(risk[bins == each].mean(), label[bins == each].mean()) for each in np.unique(bins)]
    )
    ends = [predicted.min() / 2, min(2 * max(predicted.max(), observed.max()), 1)]
    axes.plot(ends, ends, color="grey", linestyle=":", label="Perfect calibration")
    # A bin with no ill visit has no place on a logarithmic axis, and sits on its edge.
    axes.plot(predicted, observed.clip(ends[0]), "o-", color=_OURS, clip_on=False, label="Model")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set(major_formatter=_PERCENT, minor_formatter=NullFormatter())
    axes.legend(frameon=False)
    return figure


def catches(evaluation: Evaluation) -> Figure:
    """Episodes caught against the alert rate, as the risk limit moves. Marks are as tuned."""
    figure, axes = _single("Alerts per 100 patient-days", "Episodes caught")
    cohort, run, summary = evaluation.cohort, evaluation.run, evaluation.summary
    sweeps = {}
    if run.model and run.scored:
        settings, scores = run.model.settings, limits(run.score, 60)
        rule = settings.rules["posterior"]
        evidence = run.scored.evidence(settings.calm, rule.rate, rule.incidence_weight)
        highs = (run.score >= score for score in scores)
        sweeps[_PLAIN] = [raised(cohort, high, run.score, high) for high in highs]
        sweeps[_OURS] = [
            alerts_of(run.scored, "posterior", shifted(rule, score), evidence) for score in scores
        ]
    per_alert = 100 / summary.patient_days
    for colour, sweep in sweeps.items():
        tallies = [count(cohort, alerts) for alerts in sweep]
        caught = [tally.caught / summary.episodes for tally in tallies]
        axes.plot([per_alert * tally.alerts for tally in tallies], caught, color=colour)
    markers = dict(zip(METHODS, "hH<>v^sPXD*o", strict=True))
    for name, found in summary.methods.items():
        colour = {"threshold": _PLAIN, "posterior": _OURS, RAISED: _INK}.get(name, "dimgrey")
        point = per_alert * found.alerts, found.caught / summary.episodes
        axes.plot(*point, markers[name], color=colour, label=METHODS[name])
    quietest = min((found.alerts for found in summary.methods.values() if found.alerts), default=1)
    axes.set_xscale("log", nonpositive="mask")
    axes.set(xlim=(per_alert * quietest / 5, None), ylim=(0, 1))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter(_PERCENT)
    figure.legend(
        frameon=False, fontsize="small", loc="outside lower center", ncols=3, columnspacing=1
    )
    return figure


def patients(evaluation: Evaluation) -> Figure:
    """The risk around episodes drawn at random, as in the paper's figure of 16 patients."""
    cohort, run = evaluation.cohort, evaluation.run
    risk, found, unit = (
        expit(run.score),
        run.detections[run.rule],
        cohort.profile.unit / MICROSECOND,
    )
    drawn = np.random.default_rng(0).permutation(len(cohort.episodes))[: _GRID**2]
    rows = -(-len(drawn) // _GRID)
    figure = Figure(figsize=(11, 1 + 1.7 * rows), layout="constrained")
    grid = figure.subplots(rows, _GRID, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in grid[len(drawn) :]:
        axes.set_visible(False)

    for axes, number in zip(grid, drawn, strict=False):
        patient, start, end, anchor = (
            cohort.of_episodes(name)[number] for name in ("patient", "start", "end", "anchor")
        )
        shown = np.arange(*cohort.starts[patient : patient + 2])
        times = cohort.time[shown]
        shown = shown[(times > start - 4 * cohort.window) & (times < end + 2 * cohort.window)]
        alerts = np.intersect1d(found.alerts, shown)
        axes.axvspan(
            (start - anchor) / unit, (end - anchor) / unit, color=_SHADE, label="Labelled ill"
        )
        if run.model:
            limit = run.model.settings.rules["threshold"].high_risk
            axes.axhline(limit, color=_PLAIN, linestyle="--", linewidth=1, label="Threshold")
        axes.plot(
            (cohort.time[shown] - anchor) / unit,
            risk[shown],
            ".-",
            color=_INK,
            ms=3,
            lw=1,
            label="Risk",
        )
        onsets, full = (found.onset[alerts] - anchor) / unit, axes.get_xaxis_transform()
        if found.firing is not None:
            axes.vlines(onsets, 0, 1, _OURS, "--", label="Changepoint", lw=1, transform=full)
        axes.plot(
            (cohort.time[alerts] - anchor) / unit, risk[alerts], "o", color=_OURS, label="Alert"
        )
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter=_PERCENT, minor_formatter=NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
    legend = grid[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel(f"{cohort.profile.time_unit.title()} from the positive test or onset", size=10)
    return figure


def _single(x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, 4.6), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
