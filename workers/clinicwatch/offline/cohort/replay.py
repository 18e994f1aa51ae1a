"""The engine over patients' histories, with every state and alert in memory."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.output import StepResult
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.versions.arrivals import as_arrivals


def replay(
    engine: Engine, batches: Iterable[pl.DataFrame], incidence: Incidence | None = None
) -> Iterator[StepResult]:
    """Yield each batch's result. Memory grows with the patients and alerts, not with the visits.

    The batches hold each patient's visits by time and id, and no visit is in two of them. So no
    visit is out of order, and no history is needed.
    """
    states, alerts = engine.new_states(), defaultdict[str, list[AlertRecord]](list)
    for batch in batches:
        arrivals = as_arrivals(
            current_versions(batch),
            engine.model.profile,
            now=datetime.now(UTC),
            live=True,
            incidence=incidence,
            dismissed={},
        )
        result = engine.step(states, arrivals, Past(alerts))
        for record in result.alert_records:
            alerts[record.patient_id].append(record)
        yield result
