"""What `train` and `tune` print about a model's settings: their load, and what they catch."""

from collections.abc import Mapping

from clinicwatch.model.settings import Settings
from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK, AlertCounts
from clinicwatch.offline.training.operating_points import OperatingPoints, counts_of

FEW_EPISODES = 100  # below this, the commands warn that the settings are unreliable

_ROUND_BUDGETS = [float(f"{digit}e{power}") for power in range(-3, 4) for digit in (1, 2, 5)]
_BUDGETS_SHOWN = 5
_LOAD = "alerts a week for 100 patients"


def tiers(settings: Settings, points: OperatingPoints) -> dict[str, AlertCounts]:
    """Return how the adopted rule and the watch list did, unless their settings were edited."""
    rule = settings.adopted
    known = {
        "alerts": counts_of(points.rules[rule], settings.rules[rule]),
        "watch list": counts_of(points.watch, settings.watch_limit),
    }
    return {name: counts for name, counts in known.items() if counts}


def describe(settings: Settings) -> str:
    """Return the adopted rule and the watch limit, in words."""
    rule = f"Alerts follow the {settings.adopted} rule."
    if settings.watch_limit is None:
        return rule
    return f"{rule} The watch list begins at a risk of {100 * settings.watch_limit:.3g}%."


def print_table(title: str, rows: Mapping[str, AlertCounts], points: OperatingPoints) -> None:
    """Print the load of each row, and the share of the episodes that it caught."""
    width = max(map(len, [title, *rows]))
    print(f"\n{title:{width}}  {_LOAD}  caught  before the test  alert F1")
    for name, counts in rows.items():
        print(
            f"{name:{width}}  {DAYS_A_WEEK * points.rate(counts):{len(_LOAD)},.2f}  "
            f"{counts.caught / counts.episodes:6.0%}  "
            f"{counts.caught_before_test / counts.episodes:15.0%}  {counts.f1:8.3f}"
        )


def print_budgets(settings: Settings, points: OperatingPoints) -> None:
    """Print what round budgets would give, from just below the present load up."""
    present = tiers(settings, points)

    def near(tier: str) -> list[float]:
        rate = points.rate(present[tier]) if tier in present else 0
        first = max(sum(budget < rate for budget in _ROUND_BUDGETS) - 1, 0)
        return _ROUND_BUDGETS[first : first + _BUDGETS_SHOWN]

    print("\n`tune` can set another budget. Its unit is alerts in 100 patient-days.")
    rows = {f"{n:g}": points.adopted_within(n)[1].counts for n in near("alerts")}
    print_table("--alert-budget", rows, points)
    rows = {f"{n:g}": points.watch_within(n).counts for n in near("watch list")}
    print_table("--watch-budget", rows, points)


def print_cautions(settings: Settings, points: OperatingPoints) -> None:
    """Print every reason to distrust these settings."""
    present = tiers(settings, points)
    alerts, watch = present.get("alerts"), present.get("watch list")
    if alerts and not alerts.caught:
        print("The rule caught no episode. Do not rely on this model.")
    if watch and not watch.caught_before_test:
        print("The watch list flagged no episode before its test. Try a larger --watch-budget.")
    elif alerts and watch and watch.alerts <= alerts.alerts:
        print("The watch list flags no more than the alerts do. Try a larger --watch-budget.")
    if points.episodes < FEW_EPISODES:
        print(f"With fewer than {FEW_EPISODES} episodes, the limits are largely chance.")
    print("The limits were chosen on these patients; run `evaluate` on others.")
