"""The sentences around an evaluation's tables, which the terminal and the HTML report share."""

from clinicwatch.offline.cohort.labels import Period
from clinicwatch.offline.evaluation.evaluate import Summary
from clinicwatch.offline.evaluation.metrics import Comparison, Estimate
from clinicwatch.offline.evaluation.runs import RAISED
from clinicwatch.offline.evaluation.tables import format_estimate


def heading(summary: Summary) -> str:
    """Return one line that says what was evaluated, and on how many patients."""
    subject = "Alerts raised by model" if summary.rule == RAISED else "Model"
    period = f" {Period(summary.since, summary.until)}".rstrip()
    return (
        f"{subject} {summary.model_version}: {summary.patients:,} patients, "
        f"{summary.visits:,} visits and {summary.episodes:,} episodes{period}. "
        f"AUROC {summary.auroc:.3f}."
    )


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
        f"Counted apart, urgent limits raised {limits.alerts:,} alerts ({counts}): "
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
    def inline(estimate: Estimate | None, number_format: str) -> str:
        cell = format_estimate(estimate, number_format)
        return f"{cell.text} ({cell.interval})"

    differences = (
        f"The candidate, less the alerts raised by {incumbent_version}: "
        f"episodes caught {inline(comparison.caught_share, '+.1%')}; "
        f"before the test {inline(comparison.caught_before_test_share, '+.1%')}; "
        f"alerts in 100 patient-days {inline(comparison.alerts_per_100_patient_days, '+.2g')}."
    )
    ratio = comparison.alert_f1_ratio
    if ratio is None:
        return f"{differences} Those that were raised caught nothing."
    winner = _name_winner(ratio, "The candidate", "The alerts that were raised")
    return f"{differences} It has {inline(ratio, '.2f')} times their alert F1. {winner}"


def _name_winner(ratio: Estimate, numerator: str, denominator: str) -> str:
    if ratio.low <= 1 <= ratio.high:
        return "By that measure, these patients cannot tell the two apart."
    return f"{numerator if ratio.low > 1 else denominator} did better."
