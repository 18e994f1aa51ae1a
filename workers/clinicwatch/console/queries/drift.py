"""Whether recent measurements look like those that the model was trained on."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from sqlalchemy import Connection, text

from clinicwatch.console.viewer import IN_CLINICS, Clinics
from clinicwatch.domain.measurements import Aggregation
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.settings import Reference

ENOUGH = 50  # values, for a mean or a share to be worth judging
SHIFT = 0.5  # training standard deviations
SCARCE = 0.5  # of the share of training visits that had the measurement
SAMPLE = 5_000  # visits, about

Verdict = Literal["steady", "higher", "lower", "missing", "unjudged"]


@dataclass(frozen=True)
class Drift:
    name: str
    reference: Reference
    visits: int
    values: int
    mean: float | None

    @property
    def verdict(self) -> Verdict:
        trained, expected = self.reference, self.reference.present * self.visits
        if expected >= ENOUGH and self.values < SCARCE * expected:
            return "missing"
        if self.values < ENOUGH or self.mean is None or trained.mean is None:
            return "unjudged"
        if abs(self.mean - trained.mean) <= SHIFT * (trained.sd or 0):
            return "steady"
        return "higher" if self.mean > trained.mean else "lower"

    @property
    def drifting(self) -> bool:
        return self.verdict not in ("steady", "unjudged")


def read_drift(
    connection: Connection, clinics: Clinics, model: TrainedModel, since: datetime, visits: int
) -> list[Drift]:
    """Among the sessions after `since`, each with the value that the model takes from it.

    An implausible value is missing, as it is to the model.
    """
    # Sampled by patient: the newest visits alone would be one weekday, with that day's habits.
    # The index `decisions_sample` holds the patients whose hashes begin below 08.
    share = min(SAMPLE / max(visits, 1), 1)
    sampled = f"md5(patient_id) < '{int(share * 16**6):06x}'" if share < 1 else "true"
    rows = (
        connection.execute(
            text(f"""
            WITH sample AS (
                SELECT dense_rank() OVER (ORDER BY patient_id, coalesce(session::text, visit_id))
                           AS session, time,
                       measurements - coalesce(out_of_range, '{{}}') AS plausible
                FROM audit.decisions
                WHERE time > :since AND NOT withdrawn AND {sampled} AND {IN_CLINICS}
            ), taken AS (
                SELECT key, (array_agg(x ORDER BY time))[1] AS first, min(x), max(x),
                       (array_agg(x ORDER BY time DESC))[1] AS last, avg(x) AS mean
                FROM sample, jsonb_each(plausible), CAST(value AS numeric) AS x
                GROUP BY session, key
            )
            SELECT key, (SELECT count(DISTINCT session) FROM sample) AS sessions, count(*) AS held,
                   {", ".join(f"avg({take}) AS {take}" for take in get_args(Aggregation))}
            FROM taken GROUP BY ROLLUP (key)
        """),
            {"since": since, "clinics": clinics},
        )
        .mappings()
        .all()
    )
    found = {model.profile.resolve(row["key"]): row for row in rows if row["key"]}

    def drift(name: str, reference: Reference) -> Drift:
        if not (row := found.get(name)):
            return Drift(name, reference, rows[0]["sessions"], 0, None)
        mean = float(row[model.profile.measurements[name].take])
        return Drift(name, reference, row["sessions"], row["held"], mean)

    return [drift(name, reference) for name, reference in model.reference.items()]
