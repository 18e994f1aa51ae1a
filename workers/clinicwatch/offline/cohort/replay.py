"""The engine over patients' histories, with every state and alert in memory."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.output import StepResult
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.versions.arrivals import Circumstances, as_arrivals

REPLAY_BATCH = 50_000  # visits


def replay(
    engine: Engine, batches: Iterable[pl.DataFrame], incidence: Incidence | None = None
) -> Iterator[StepResult]:
    """Yield each batch's result. Memory grows with the patients and alerts, not with the visits.

    The batches hold each patient's visits by time and id, and no visit is in two of them. So no
    visit is out of order, and no history is needed.
    """
    states, profile = engine.new_states(), engine.model.profile
    past = Past()
    for batch in batches:
        circumstances = Circumstances(datetime.now(UTC), live=True, incidence=incidence)
        arrivals = as_arrivals(current_versions(batch), profile, circumstances)
        result = engine.step(states, arrivals, past)
        past = Past(result.applied_to(past.alerts))
        yield result
