"""The part of `alert_quality` that measures urgent alerts: their load, and the fevers they catch.

An urgent alert does not depend on the classifier, so a small model will do.
"""

from collections import Counter
from datetime import timedelta

import numpy as np
import polars as pl

from clinicwatch.domain.alert import Alert
from clinicwatch.engine.engine import Engine
from clinicwatch.model.profile import Profile, load_profile
from clinicwatch.offline.cohort.labels import NO_EPISODE, label_cohort
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.train import train
from tests.engine.examples import Clinic, decide_all

FEVERISH_PATIENTS = 200


def benchmark_urgent_limits(test: Cohort, days: int) -> None:
    """Print the figures for a test cohort that covers this many days."""
    profile = load_profile("dialysis")
    past = simulate(patients=1200, days=120, seed=1)
    engine = Engine(train(past.visits, profile, past.positives).model)
    # Only these patients can have an urgent alert, so the others need not be replayed.
    tidy = test.visits.filter(has_urgent_value(profile).any().over("patient_id"))
    pieces = chart(tidy, 0, mistakes=0).drop("sent").sort("time", "visit_id")

    runs = {
        "tidy": decide_all(engine, tidy).alerts,
        "in pieces": decide_all(engine, pieces).alerts,
        "tidy, marked as usual": replay_marking_usual(engine, tidy),
    }
    print_load(runs, test, days, profile)
    print_fevers(engine, test)


def has_urgent_value(profile: Profile) -> pl.Expr:
    return pl.any_horizontal(
        ~pl.col("measurements").struct[name].is_between(*measurement.urgent_bounds, closed="none")
        for name, measurement in profile.measurements.items()
    )


def urgent_sides(alert: Alert, profile: Profile) -> list[str]:
    """Return what an alert reports as urgent, such as "pulse, low"."""
    return [
        f"{name}, {profile.measurements[name].urgent_side(reason.value)}"
        for reason in alert.reasons
        if (name := reason.measurement) in alert.limits and reason.value is not None
    ]


def replay_marking_usual(engine: Engine, visits: pl.DataFrame) -> list[Alert]:
    """Return the alerts if staff dismiss as usual each one that repeats a patient's earlier one.

    They never call a fever usual, and they answer before the patient's next visit.
    """
    clinic, seen, alerts = Clinic(engine), set[tuple[str, str]](), []
    for _, batch in visits.group_by(pl.col("time").dt.truncate("2d"), maintain_order=True):
        for alert in clinic.send(batch).alerts:
            alerts.append(alert)
            sides = urgent_sides(alert, engine.model.profile)
            reported = {(alert.patient_id, side) for side in sides}
            if reported and reported <= seen and "temperature, high" not in sides:
                clinic.answers[alert.alert_id] = "usual"
            seen |= reported
    return alerts


def print_load(runs: dict[str, list[Alert]], test: Cohort, days: int, profile: Profile) -> None:
    """Print a table with a column for each run. An alert counts under each value that it has."""
    cohort = label_cohort(test.visits, profile, test.positives)
    episodes = dict(zip(cohort.visits["visit_id"], cohort.episode.tolist(), strict=True))
    hundred_patient_weeks = cohort.patients / 100 * days / 7

    def episode(alert: Alert) -> int:
        # A reading's id is that of its visit, "v-12", followed by its kind.
        return int(episodes["-".join(alert.visit_id.split("-")[:2])])

    def rate(alerts: list[Alert]) -> str:
        ill = np.mean([episode(alert) != NO_EPISODE for alert in alerts])
        return f"{len(alerts) / hundred_patient_weeks:.3f} ({ill:.0%})"

    columns = {}
    for name, all_alerts in runs.items():
        alerts = [alert for alert in all_alerts if alert.limits]
        sides = sorted({side for alert in alerts for side in urgent_sides(alert, profile)})
        counts = sorted(Counter(alert.patient_id for alert in alerts).values(), reverse=True)
        columns[name] = {
            side: rate([alert for alert in alerts if side in urgent_sides(alert, profile)])
            for side in sides
        } | {
            "all": rate(alerts),
            "alerts": f"{len(alerts):,}",
            "patients with any": f"{len(counts):,}",
            "share of the top 1%": f"{sum(counts[: cohort.patients // 100]) / len(alerts):.0%}",
            "most for one patient": str(counts[0]),
            "infections with any": str(len(set(map(episode, alerts)) - {NO_EPISODE})),
        }

    print(f"\n## Urgent limits\n\n{cohort.patients:,} patients, {len(cohort.episodes):,} episodes.")
    print("Alerts a week for 100 patients, and in brackets the share that falls in an infection.\n")
    print("| |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for row in next(iter(columns.values())):
        print("|", row, "|", " | ".join(cells.get(row, "0") for cells in columns.values()), "|")


def print_fevers(engine: Engine, test: Cohort) -> None:
    """Print how many patients alert on a fever of 38.0 to 39.4 °C at their last visit."""
    patient_ids = test.visits["patient_id"].unique().sort().head(FEVERISH_PATIENTS)
    visits = test.visits.filter(pl.col("patient_id").is_in(patient_ids.implode()))
    is_last = pl.col("patient_id").is_last_distinct()
    last = visits.filter(is_last)
    measurements = pl.col("measurements").struct
    temperatures = pl.lit(np.linspace(38.0, 39.4, len(last)).round(1))
    fever = last.with_columns(
        measurements.with_fields(temperature=temperatures), visit_id=pl.lit("fever")
    )
    others = [name for name in last["measurements"].struct.fields if name != "temperature"]
    thermometer_later = fever.with_columns(
        measurements.with_fields(**dict.fromkeys(others, pl.lit(None, pl.Float64))),
        pl.col("time") + timedelta(hours=2),
    )
    normal = last.with_columns(measurements.with_fields(temperature=pl.lit(36.6)))
    cases = {"on arrival": [fever], "two hours into treatment": [normal, thermometer_later]}
    for case, ending in cases.items():
        alerts = decide_all(engine, pl.concat([visits.filter(~is_last), *ending])).alerts
        alerted = {alert.patient_id for alert in alerts if alert.visit_id == "fever"}
        print(f"A fever {case} alerts for {len(alerted)} of {len(last)} patients.")
