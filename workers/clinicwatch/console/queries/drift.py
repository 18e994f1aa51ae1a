"""Whether recent measurements look like those that the model was trained on."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, text

from clinicwatch.model.directory import Model
from clinicwatch.model.settings import Reference

ENOUGH = 50  # values, for a mean or a share to be worth judging
SHIFT = 0.5  # training standard deviations
SCARCE = 0.5  # of the share of training visits that had the measurement
SAMPLE = 20_000  # visits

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


def read_drift(connection: Connection, model: Model, since: datetime, visits: int) -> list[Drift]:
    """Among the `visits` after `since`. An implausible value is missing, as it is to the model."""
    # Sampled by a hash: the newest visits alone would be one weekday, with that day's habits.
    rows = connection.execute(
        text(f"""
            SELECT key, count(*), avg(value::numeric) FROM (
                SELECT measurements, out_of_range FROM audit.decisions WHERE time > :since
                ORDER BY md5(patient_id || visit_id) LIMIT {SAMPLE}
            ) AS sample, jsonb_each(measurements - coalesce(out_of_range, '{{}}'))
            GROUP BY key
        """),
        {"since": since},
    )
    found = {name: (values, float(mean)) for name, values, mean in rows}
    return [
        Drift(name, reference, min(visits, SAMPLE), *found.get(name, (0, None)))
        for name, reference in model.reference.items()
    ]
