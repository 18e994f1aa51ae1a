"""Data drift: whether recent measurements differ from those that the model was trained on."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from sqlalchemy import Connection, text

from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter
from clinicwatch.domain.measurements import Aggregation
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.settings import Reference

MIN_VALUES = 50  # A mean or a share of fewer values is not judged.
MAX_SHIFT = 0.5  # of the mean, in standard deviations of the training data
MIN_PRESENCE = 0.5  # as a fraction of how often the measurement was present in training
SAMPLE_VISITS = 5_000  # the approximate size of the sample

Verdict = Literal["steady", "higher", "lower", "missing", "unjudged"]


@dataclass(frozen=True)
class Drift:
    """One measurement in a sample of recent sessions, beside its statistics in training."""

    name: str
    reference: Reference
    sessions: int
    values: int  # the number of those sessions that have the measurement
    mean: float | None

    @property
    def verdict(self) -> Verdict:
        trained = self.reference
        expected = trained.present * self.sessions
        if expected >= MIN_VALUES and self.values < MIN_PRESENCE * expected:
            return "missing"
        if self.values < MIN_VALUES or self.mean is None or trained.mean is None:
            return "unjudged"
        if abs(self.mean - trained.mean) <= MAX_SHIFT * (trained.sd or 0):
            return "steady"
        return "higher" if self.mean > trained.mean else "lower"

    @property
    def drifting(self) -> bool:
        return self.verdict not in ("steady", "unjudged")


def read_drift(
    connection: Connection, clinics: ClinicFilter, model: TrainedModel, since: datetime, visits: int
) -> list[Drift]:
    """Return each measurement's drift in the sessions after `since`, as they now stand.

    `visits` is the number of visits in that period, which sets the sampling rate. A session counts
    as the one value that the model takes from it, and an implausible value counts as missing.
    """
    # The sample is of patients, because the newest visits alone would be biased to one weekday.
    # The indexes `decisions_sample` and `revisions_sample` hold the hashes that sort below '08'.
    sampling_rate = min(SAMPLE_VISITS / max(visits, 1), 1)
    hash_limit = f"{int(sampling_rate * 16**6):06x}"
    in_sample = f"md5(patient_id) < '{hash_limit}'" if sampling_rate < 1 else "true"
    # The rows are those of `audit.record`. OFFSET 0 makes the planner look up each visit's
    # revisions, where it might otherwise read them all.
    # ROLLUP adds a row without a key, so the number of sessions is known even if no value is.
    query = text(f"""
        WITH sample AS (
            SELECT dense_rank() OVER (ORDER BY patient_id, coalesce(session::text, visit_id))
                       AS session, time,
                   measurements - coalesce(out_of_range, '{{}}') AS plausible
            FROM audit.versions AS own
            WHERE time > :since AND {in_sample} AND {IN_CLINICS}
              AND NOT withdrawn AND outcome <> 'superseded' AND NOT EXISTS (
                  SELECT FROM audit.revisions
                  WHERE (patient_id, visit_id) = (own.patient_id, own.visit_id)
                    AND revision > own.revision OFFSET 0
              )
        ), taken AS (
            SELECT key, (array_agg(x ORDER BY time))[1] AS first, min(x), max(x),
                   (array_agg(x ORDER BY time DESC))[1] AS last, avg(x) AS mean
            FROM sample, jsonb_each(plausible), CAST(value AS numeric) AS x
            GROUP BY session, key
        )
        SELECT key, (SELECT count(DISTINCT session) FROM sample) AS sessions, count(*) AS held,
               {", ".join(f"avg({take}) AS {take}" for take in get_args(Aggregation))}
        FROM taken GROUP BY ROLLUP (key)
    """)
    rows = connection.execute(query, {"since": since, "clinics": clinics}).mappings().all()
    row_by_name = {model.profile.resolve(row["key"]): row for row in rows if row["key"]}

    def drift(name: str, reference: Reference) -> Drift:
        if not (row := row_by_name.get(name)):
            return Drift(name, reference, rows[0]["sessions"], 0, None)
        mean = float(row[model.profile.measurements[name].take])
        return Drift(name, reference, row["sessions"], row["held"], mean)

    return [drift(name, reference) for name, reference in model.reference.items()]
