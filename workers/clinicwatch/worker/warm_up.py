"""Compiles the engine before a worker takes partitions, so that no real visit waits for that."""

from datetime import UTC, datetime

import polars as pl

from clinicwatch.domain.visit import visit_schema
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.versions.arrivals import Circumstances, as_arrivals


def warm_up(engine: Engine) -> None:
    """Decide on some made-up visits, in memory, and discard the result.

    They come in order, open and close sessions, and raise an alert if the profile has an urgent
    limit. Late and revised visits go through the same compiled functions.
    """
    profile = engine.model.profile
    now = datetime.now(UTC)
    usual = {name: reference.mean for name, reference in engine.model.reference.items()}
    urgent = {
        name: bound
        for name, measurement in profile.measurements.items()
        for bound in measurement.urgent_bounds
        if abs(bound) != float("inf")
    }
    states = engine.new_states()
    for batch in ([(3, usual), (2, usual)], [(1, usual | urgent)]):
        rows = [
            ("made-up", f"v{ago}", now - ago * profile.unit, None, None, values)
            for ago, values in batch
        ]
        visits = pl.DataFrame(rows, visit_schema(profile), orient="row")
        arrivals = as_arrivals(visits, profile, Circumstances(now, live=True))
        engine.step(states, arrivals, Past())
