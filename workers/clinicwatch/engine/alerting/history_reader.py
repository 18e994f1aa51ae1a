"""What the step may ask about the past, which a patient's state is too small to hold."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from copy import copy
from typing import Protocol

import polars as pl

from clinicwatch.engine.alerting.suppression import AlertRecord


class Archive(Protocol):
    def versions(self, patients: Collection[str]) -> pl.DataFrame | None:
        """Every version that has arrived for these patients, with its `seq`."""

    def alerts(self, patients: Collection[str]) -> Iterable[AlertRecord]:
        """Their alerts, which the caller may change."""


class MemoryArchive:
    def __init__(self) -> None:
        self._versions: list[pl.DataFrame] = []
        self._alerts: defaultdict[str, dict[str, AlertRecord]] = defaultdict(dict)

    def add_versions(self, versions: pl.DataFrame) -> None:
        self._versions.append(versions)

    def add_alerts(self, entries: Iterable[AlertRecord]) -> None:
        """An entry replaces one of the same id."""
        for entry in entries:
            self._alerts[entry.patient_id][entry.alert_id] = entry

    def versions(self, patients: Collection[str]) -> pl.DataFrame | None:
        if not self._versions:
            return None
        every = pl.concat(self._versions, how="diagonal")
        return every.filter(pl.col("patient_id").is_in(list(patients)))

    def alerts(self, patients: Collection[str]) -> Iterable[AlertRecord]:
        return [copy(each) for name in patients for each in self._alerts.get(name, {}).values()]
