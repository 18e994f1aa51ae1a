"""Whether the feed is alive, and what time it is there. Every page shows this."""

from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection, text

from clinicwatch.audit.health.clinics import ClinicActivity
from clinicwatch.audit.health.partitions import model_in_use, read_partitions
from clinicwatch.audit.health.problems import NIGHT, clinic_problems, read_problems
from clinicwatch.console.viewer import Viewer
from clinicwatch.domain.problem import Problem


@dataclass(frozen=True)
class Pulse:
    now: datetime
    newest_visit: datetime | None
    model_version: str | None
    problems: list[Problem]
    lag: int
    unsent: int

    @property
    def clock(self) -> datetime:
        """The feed's own time, as in `audit.open_alerts`: old data is judged as of its day."""
        return min(self.newest_visit or self.now, self.now)

    @property
    def silent(self) -> bool:
        return self.now - self.clock > NIGHT

    def has(self, kind: str) -> bool:
        return any(problem.kind == kind for problem in self.problems)

    def seen_by(self, viewer: Viewer, clinics: ClinicActivity) -> "Pulse":
        """With their clinics' problems. Details and counts of the whole feed need all clinics."""
        problems = self.problems
        if viewer.clinics is not None:
            advice = "Tell whoever runs clinicwatch."
            problems = [Problem(p.kind, f"{p.text.partition('. ')[0]}. {advice}") for p in problems]
        return replace(self, problems=[*problems, *clinic_problems(clinics)])


def read_pulse(connection: Connection) -> Pulse:
    """All that every page can afford to ask anew. That leaves out the clinics."""
    now, newest_visit, unsent = connection.execute(
        text("""
            SELECT now(), (SELECT max(time) FROM audit.decisions),
                   (SELECT count(*) FROM audit.outbox WHERE alert_id IS NOT NULL)
        """)
    ).one()
    return Pulse(
        now=now,
        newest_visit=newest_visit,
        model_version=model_in_use(connection),
        problems=read_problems(connection, with_clinics=False),
        lag=sum(each.lag or 0 for each in read_partitions(connection)),
        unsent=unsent,
    )
