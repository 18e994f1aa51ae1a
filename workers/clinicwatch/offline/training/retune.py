"""A new version of a model, with the same trees and other budgets or urgent limits."""

from collections.abc import Mapping
from math import inf

from msgspec.structs import replace

from clinicwatch.domain.measurements import Measurement
from clinicwatch.errors import InputError
from clinicwatch.model.directory import MANIFEST, TrainedModel
from clinicwatch.model.settings import Settings
from clinicwatch.offline.training.operating_points import (
    ADOPTABLE,
    OperatingPoints,
    check_budget,
    stored_points,
)

UrgentLimits = tuple[float | None, float | None]  # low and high; None for no limit on that side


def retune(
    model: TrainedModel,
    *,
    alert_budget: float | None = None,
    watch_budget: float | None = None,
    urgent: Mapping[str, UrgentLimits] | None = None,
) -> TrainedModel:
    """Return the model with these settings changed. Budgets are per 100 patient-days.

    Raise `InputError` for a setting that would silence the rule, the list or a limit unnoticed.
    """
    check_budget("alert", alert_budget)
    check_budget("watch", watch_budget)
    settings = model.settings
    if alert_budget is not None:
        settings = _with_alert_budget(settings, _required_points(model), alert_budget)
    if watch_budget is not None:
        settings = _with_watch_budget(settings, _required_points(model), watch_budget)
    measurements = dict(settings.profile.measurements)
    for name, limits in (urgent or {}).items():
        measurements[name] = _with_limits(name, measurements[name], limits)
    settings = replace(settings, profile=replace(settings.profile, measurements=measurements))
    if settings == model.settings:
        return model
    files = {name: content for name, content in model.files.items() if name != MANIFEST}
    return TrainedModel.assemble(settings, files)


def _required_points(model: TrainedModel) -> OperatingPoints:
    if points := stored_points(model):
        return points
    raise InputError(
        f"model {model.version} is from an earlier release, which kept no operating points, so "
        "only --urgent can change it; to set a budget, run `train` again"
    )


def _with_alert_budget(settings: Settings, points: OperatingPoints, budget: float) -> Settings:
    adopted, point = points.adopted_within(budget)
    if not point.counts.caught:
        adoptable = [point for name in ADOPTABLE for point in points.rules[name]]
        enough = [point.least_budget for point in adoptable if point.counts.caught]
        raise _too_small("alert", budget, "catches an episode", enough)
    rules = {name: point.setting for name, point in points.rules_within(budget).items()}
    return replace(settings, rules=rules, adopted=adopted)


def _with_watch_budget(settings: Settings, points: OperatingPoints, budget: float) -> Settings:
    point = points.watch_within(budget)
    if not point.counts.caught_before_test:
        enough = [point.least_budget for point in points.watch if point.counts.caught_before_test]
        raise _too_small("watch", budget, "flags an episode before its test", enough)
    # The profile keeps the budget, so that `train --from-audit` goes on with it.
    profile = replace(settings.profile, watch_budget=budget)
    return replace(settings, profile=profile, watch_limit=point.setting)


def _too_small(kind: str, budget: float, goal: str, enough: list[float]) -> InputError:
    # The factor keeps the figure from being rounded down to one that is still too small.
    advice = f"give {1.05 * min(enough):.2g} or more" if enough else "no budget does"
    return InputError(f"no setting within the {kind} budget of {budget:g} {goal}; {advice}")


def _with_limits(name: str, measurement: Measurement, limits: UrgentLimits) -> Measurement:
    lowest, highest = measurement.range or (-inf, inf)
    for limit in limits:
        if limit is not None and not lowest <= limit <= highest:
            plausible = f"{lowest:g} to {highest:g} {measurement.symbol}".rstrip()
            raise InputError(
                f"an urgent limit of {limit:g} is outside the plausible range of {name}, which is "
                f"{plausible}; check the unit, or leave that side empty for no limit"
            )
    low, high = limits
    if low is not None and high is not None and low >= high:
        raise InputError(f"the low urgent limit of {name} must be below the high one")
    return replace(measurement, urgent=limits)
