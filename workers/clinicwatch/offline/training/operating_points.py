"""Operating points: the settings that training tried, and how each did in cross-validation.

A model keeps them in a file, so that `tune` can choose again without the patients. The field names
of these records are stored keys.
"""

from collections.abc import Sequence
from math import inf
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.settings import Rule, RuleName
from clinicwatch.offline.cohort.alert_counts import AlertCounts

OPERATING_POINTS_FILE = "operating_points.json"
ADOPTABLE: tuple[RuleName, ...] = ("posterior", "paper")  # the first is preferred in a tie

Setting = TypeVar("Setting")


class OperatingPoint(Struct, Generic[Setting], frozen=True):
    """One setting, and how it did on the validation cohort."""

    setting: Setting
    counts: AlertCounts
    least_budget: float  # the smallest that it is likely to keep on other patients too

    def merit(self, budget: float, *, early: bool = False) -> float:
        """Return the episodes caught, or a negative number if the setting exceeds the budget.

        If `early`, only those that were caught before the test count.
        """
        if self.least_budget > budget:
            return budget - self.least_budget
        caught = self.counts.caught_before_test if early else self.counts.caught
        return caught + 1 / (2 + self.counts.alerts)  # fewer alerts break a tie


class OperatingPoints(Struct, frozen=True, kw_only=True):
    """The settings that some budget would choose. Budgets are in alerts per 100 patient-days."""

    patients: int
    episodes: int
    patient_days: float
    rules: dict[RuleName, list[OperatingPoint[Rule]]]  # with the one that training chose
    watch: list[OperatingPoint[float]]  # each setting is a limit on the risk

    def rules_within(self, budget: float) -> dict[RuleName, OperatingPoint[Rule]]:
        """Return the setting of each rule that catches the most episodes within the budget."""
        return {
            name: max(points, key=lambda point: point.merit(budget))
            for name, points in self.rules.items()
        }

    def adopted_within(self, budget: float) -> tuple[RuleName, OperatingPoint[Rule]]:
        """Return the rule that the budget would adopt, with its setting."""
        best = self.rules_within(budget)
        name = max(ADOPTABLE, key=lambda name: best[name].merit(budget))
        return name, best[name]

    def watch_within(self, budget: float) -> OperatingPoint[float]:
        """Return the limit that flags the most episodes before their test within the budget."""
        return max(self.watch, key=lambda point: point.merit(budget, early=True))

    def rate(self, counts: AlertCounts) -> float:
        """Return the alerts per 100 patient-days."""
        return 100 * counts.alerts / self.patient_days


def stored_points(model: TrainedModel) -> OperatingPoints | None:
    """Return a model's operating points, or None if an earlier release trained it."""
    if OPERATING_POINTS_FILE not in model.files:
        return None
    return msgspec.json.decode(model.files[OPERATING_POINTS_FILE], type=OperatingPoints)


def frontier(
    points: Sequence[OperatingPoint[Setting]], *, early: bool = False
) -> list[OperatingPoint[Setting]]:
    """Return the points that are the best within some budget. The first of equals is the best."""
    ranks = [(point.merit(inf, early=early), -index) for index, point in enumerate(points)]
    kept: list[int] = []
    for index in sorted(range(len(points)), key=lambda index: points[index].least_budget):
        if not kept or ranks[index] > ranks[kept[-1]]:
            kept.append(index)
    return [points[index] for index in sorted(kept)]


def counts_of(
    points: Sequence[OperatingPoint[Setting]], setting: Setting | None
) -> AlertCounts | None:
    """Return how a setting did, or None if it is not among the points."""
    return next((point.counts for point in points if point.setting == setting), None)


def check_budget(kind: str, budget: float | None) -> None:
    """Raise `InputError` if a budget is given that is not a number above 0."""
    if budget is not None and not 0 < budget < inf:
        raise InputError(f"the {kind} budget must be a number above 0, not {budget:g}")
