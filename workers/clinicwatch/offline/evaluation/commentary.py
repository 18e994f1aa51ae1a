"""The sentences around an evaluation's tables, which the terminal and the HTML report share."""

from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK
from clinicwatch.offline.cohort.labels import Period
from clinicwatch.offline.evaluation.equal_loads import EqualLoad
from clinicwatch.offline.evaluation.evaluate import Summary
from clinicwatch.offline.evaluation.metrics import Comparison, Estimate
from clinicwatch.offline.evaluation.runs import AUDITED_RISK, RAISED, RISK
from clinicwatch.offline.evaluation.tables import format_estimate, format_load

# How a sentence names the methods that it compares at equal loads.
_NAMES = {
    RISK: "the risk",
    AUDITED_RISK: "the audited risk",
    "posterior": "the posterior rule",
    "paper": "the paper's rule",
    "threshold": "a plain threshold",
    "time_in_care": "time in care",
    "news2": "NEWS2",
}


def heading(summary: Summary) -> str:
    """Return one line that says what was evaluated, and on how many patients."""
    subject = "Alerts raised by model" if summary.rule == RAISED else "Model"
    period = f" {Period(summary.since, summary.until)}".rstrip()
    if summary.first:
        period += f", in each patient's first {summary.first:g} {summary.time_unit}"
    return (
        f"{subject} {summary.model_version}: {summary.patients:,} patients, "
        f"{summary.visits:,} visits and {summary.episodes:,} episodes{period}. "
        f"AUROC {summary.auroc:.3f}."
    )


def expected_load(summary: Summary) -> str:
    """Return a paragraph on all the alerts that staff get, and on what they catch."""
    expected = summary.expected_load
    weekly = expected.alerts_a_week_per_100_patients
    urgent = DAYS_A_WEEK * summary.limit_alerts.alerts_per_100_patient_days
    return (
        f"Expect {format_load(weekly.value)} alerts a week for 100 patients (95% interval "
        f"{format_load(weekly.low)} to {format_load(weekly.high)}), of which urgent limits raise "
        f"{format_load(urgent) if urgent else 'none'}. "
        f"In all, the alerts caught {_inline(expected.caught_share, '.0%')} of the episodes, and "
        f"{_inline(expected.caught_before_test_share, '.0%')} before the test."
    )


def equal_load_verdicts(summary: Summary) -> list[str]:
    """Return a paragraph for each load, with the paired differences that matter most."""
    risk = AUDITED_RISK if summary.rule == RAISED else RISK
    pairs = [(risk, other) for other in (AUDITED_RISK, "time_in_care", "news2")]
    pairs.append((summary.rule, "threshold"))

    def comparisons(load: EqualLoad) -> list[str]:
        return [
            _gain_sentence(method, other, gain)
            for method, other in pairs
            if method in load.methods and (gain := load.methods[method].gain_over.get(other))
        ]

    return [
        f"At {format_load(load.alerts_a_week_per_100_patients)} a week: {' '.join(sentences)}"
        for load in summary.equal_loads
        if (sentences := comparisons(load))
    ]


def equal_load_note(summary: Summary) -> str:
    """Return a paragraph on how the loads were made equal, and on what they leave out."""
    note = (
        "Each method's threshold is set to give the load on these patients, without their labels. "
        "The rules, the XGBoost threshold and CUSUM are suppressed as in use. The other methods "
        "alert once an alert window, as the watch list does."
    )
    if urgent := DAYS_A_WEEK * summary.limit_alerts.alerts_per_100_patient_days:
        note += f" Urgent limits add up to {format_load(urgent)} alerts a week to each load."
    return note


def warnings(summary: Summary) -> list[str]:
    """Return a warning for each model that was trained on some of the evaluated visits."""
    shares = {} if summary.rule == RAISED else {"the model": summary.trained_on_share}
    if summary.audit:
        shares["a model that raised the audited alerts"] = summary.audit.trained_on_share
    return [
        f"{model} was trained on about {share:.0%} of these visits, so its figures flatter it; "
        "evaluate it on other patients or a later period, or use --folds"
        for model, share in shares.items()
        if share
    ]


def notes(summary: Summary) -> list[str]:
    """Return paragraphs on what the tables leave out."""
    paragraphs = [limit_note(summary)]
    if summary.episodes_without_visits:
        paragraphs.append(
            f"Left out: {summary.episodes_without_visits:,} episodes with no visit at which to "
            "catch them."
        )
    if summary.unmatched_positives:
        paragraphs.append(
            f"Left out: {summary.unmatched_positives:,} positives that match no patient."
        )
    if summary.trained_on_share is None:
        paragraphs.append("Whether the model was trained on these visits cannot be told.")
    if summary.audit:
        paragraphs.append(
            "Visits too recent for their outcome to be known are left out, and so are alerts that "
            "were retracted or came too late to be sent. An alert prompts a test, which flatters "
            "the alerts that were raised."
        )
    return paragraphs


def limit_note(summary: Summary) -> str:
    """Return a sentence or two on the alerts that urgent limits raised."""
    limits = summary.limit_alerts
    if not limits.alerts:
        return "No urgent limit raised an alert."
    counts = ", ".join(f"{name} {count:,}" for name, count in limits.by_measurement.items())
    return (
        f"Outside the methods' figures, urgent limits raised {limits.alerts:,} alerts ({counts}): "
        f"{limits.alerts_per_100_patient_days:#.2g} in 100 patient-days. The rule alone would not "
        f"have raised {limits.beyond_the_rule:,} of them, and they caught "
        f"{limits.caught_by_them_alone:,} episodes that it missed."
    )


def verdicts(summary: Summary) -> list[str]:
    """Return the comparisons that apply: candidate against audit, and rule against threshold."""
    paragraphs = []
    if summary.audit and summary.audit.candidate:
        paragraphs.append(_candidate_verdict(summary.audit.candidate, summary.audit.model_version))
    if "threshold" in summary.methods:
        paragraphs.append(threshold_verdict(summary))
    return paragraphs


def threshold_verdict(summary: Summary) -> str:
    """Return a paragraph that compares the model's rule with a plain threshold."""
    ratio = summary.methods[summary.rule].alert_f1_over_threshold
    if ratio is None:
        return "The threshold caught no episode, so there is no ratio to give."
    return (
        f"The model's rule, {summary.rule}, has {ratio.value:.2f} times the alert F1 of a plain "
        f"threshold (95% interval {ratio.low:.2f} to {ratio.high:.2f}). "
        + _name_winner(ratio, "The rule", "The threshold")
    )


def _candidate_verdict(comparison: Comparison, incumbent_version: str) -> str:
    differences = (
        f"The candidate, less the alerts raised by {incumbent_version}: "
        f"episodes caught {_inline(comparison.caught_share, '+.1%')}; "
        f"before the test {_inline(comparison.caught_before_test_share, '+.1%')}; "
        f"alerts in 100 patient-days {_inline(comparison.alerts_per_100_patient_days, '+.2g')}."
    )
    ratio = comparison.alert_f1_ratio
    if ratio is None:
        return f"{differences} Those that were raised caught nothing."
    winner = _name_winner(ratio, "The candidate", "The alerts that were raised")
    return f"{differences} It has {_inline(ratio, '.2f')} times their alert F1. {winner}"


def _gain_sentence(method: str, other: str, gain: Estimate) -> str:
    verb = "beats" if gain.low > 0 else "trails" if gain.high < 0 else "cannot be told from"
    points = f"{100 * gain.value:+.1f} points; {100 * gain.low:+.1f} to {100 * gain.high:+.1f}"
    return f"{_NAMES[method].capitalize()} {verb} {_NAMES[other]} ({points})."


def _inline(estimate: Estimate | None, number_format: str) -> str:
    cell = format_estimate(estimate, number_format)
    return f"{cell.text} ({cell.interval})"


def _name_winner(ratio: Estimate, numerator: str, denominator: str) -> str:
    if ratio.low <= 1 <= ratio.high:
        return "By that measure, these patients cannot tell the two apart."
    return f"{numerator if ratio.low > 1 else denominator} did better."
