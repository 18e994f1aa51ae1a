"""The feed's status, which is shown at the top of every page."""

from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection, text

from clinicwatch.audit.health.clinics import NEWEST_VISIT, ClinicActivity
from clinicwatch.audit.health.partitions import model_in_use, read_partitions
from clinicwatch.audit.health.problems import NIGHT, clinic_problems, read_problems
from clinicwatch.console.viewer import Viewer
from clinicwatch.domain.problem import Problem


@dataclass(frozen=True)
class FeedStatus:
    """Whether visits are arriving and being checked."""

    now: datetime  # by the database's clock
    newest_visit: datetime | None
    model_version: str | None
    problems: list[Problem]
    lag: int  # in messages, over all partitions
    unsent_alerts: int

    @property
    def clock(self) -> datetime:
        """The time of the newest visit, but no later than now.

        Pages go by this clock, so old data reads as it did on its day.
        """
        return min(self.newest_visit or self.now, self.now)

    @property
    def is_silent(self) -> bool:
        return self.now - self.clock > NIGHT

    def has_problem(self, kind: str) -> bool:
        return any(problem.kind == kind for problem in self.problems)

    def for_viewer(self, viewer: Viewer, clinics: ClinicActivity) -> "FeedStatus":
        """Return the status with the problems of the viewer's clinics added.

        A viewer who is limited to some clinics gets only the first sentence of each problem of the
        whole feed, because its details and counts concern other clinics too.
        """
        problems = self.problems
        if viewer.clinics is not None:
            advice = "Tell whoever runs clinicwatch."
            problems = [
                Problem(problem.kind, f"{problem.text.partition('. ')[0]}. {advice}")
                for problem in problems
            ]
        return replace(self, problems=[*problems, *clinic_problems(clinics)])


def read_feed_status(connection: Connection) -> FeedStatus:
    """Return the status without the clinics' problems, which cost too much for every request."""
    now, newest_visit, unsent_alerts = connection.execute(
        text(f"""
            SELECT now(), ({NEWEST_VISIT}),
                   (SELECT count(*) FROM audit.outbox WHERE alert_id IS NOT NULL)
        """)
    ).one()
    return FeedStatus(
        now=now,
        newest_visit=newest_visit,
        model_version=model_in_use(connection),
        problems=read_problems(connection, with_clinics=False),
        lag=sum(partition.lag or 0 for partition in read_partitions(connection)),
        unsent_alerts=unsent_alerts,
    )
