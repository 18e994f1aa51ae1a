"""The `tune` command."""

from math import inf, isnan
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from clinicwatch.cli import load_tables
from clinicwatch.cli.terminal import stderr
from clinicwatch.domain.measurements import Measurement
from clinicwatch.errors import InputError
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.offline.training.operating_points import stored_points
from clinicwatch.offline.training.retune import UrgentLimits, retune

_UNIT = "in 100 patient-days, which is 7 × N a week for 100 patients."


def tune(
    model: Annotated[Path, Argument(metavar="MODEL", help="A directory written by `train`.")],
    out: Annotated[Path, Option(help="The directory to write the new version to.")],
    alert_budget: Annotated[
        float | None, Option(metavar="N", help=f"Raise at most N alerts {_UNIT}")
    ] = None,
    watch_budget: Annotated[
        float | None, Option(metavar="N", help=f"Let the watch list flag at most N {_UNIT}")
    ] = None,
    urgent: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="A measurement's urgent limits. An empty side has no limit. May be repeated.",
        ),
    ] = None,
) -> None:
    """Write a new version of a model with other budgets or urgent limits. It needs no data."""
    if alert_budget is None and watch_budget is None and not urgent:
        raise InputError("give --alert-budget, --watch-budget or --urgent")
    old = TrainedModel.load(model)
    _check_destination(out, model, old)
    limits = _parse_urgent(urgent or [], old.profile)
    new = retune(old, alert_budget=alert_budget, watch_budget=watch_budget, urgent=limits)
    replaced = _version_in(out)
    new.save(out)
    if replaced not in (None, new.version):
        warning = f"warning: {out} held version {replaced}, whose settings were not carried over"
        stderr.print(warning, style="yellow")
    if new.version == old.version:
        print(f"Model {old.version} has those settings already. A copy is in {out}.")
    else:
        print(f"Model {new.version} is in {out}. It has the trees of {old.version}.")
    _print_limits(old, new, list(limits))
    _print_catches(old, new)
    if any(measurement.urgent != (None, None) for measurement in new.profile.measurements.values()):
        print("Urgent limits add to the load. `evaluate` gives the whole load on your patients.")


def _check_destination(out: Path, source: Path, model: TrainedModel) -> None:
    """Refuse to replace the source, or trees that only their training data could bring back."""
    trees = out / CLASSIFIER
    try:
        if out.is_file():
            raise InputError(f"{out} is a file, and a model is a directory")
        if out.exists() and out.samefile(source):
            raise InputError("give another directory as --out, so that you can go back to MODEL")
        if trees.exists() and trees.read_bytes() != model.files[CLASSIFIER]:
            raise InputError(f"{out} holds a model with other trees; give another --out")
    except OSError as error:
        raise InputError(f"cannot write the model to {out}: {error.strerror}") from error


def _version_in(directory: Path) -> str | None:
    try:
        return TrainedModel.load(directory).version
    except InputError:
        return None


def _parse_urgent(options: list[str], profile: Profile) -> dict[str, UrgentLimits]:
    """Return the limits in the values of --urgent, under the profile's names."""

    def limit(text: str, unbounded: float) -> float | None:
        number = float(text) if text.strip() else unbounded
        if isnan(number) or number == -unbounded:
            raise ValueError
        return None if number == unbounded else number

    parsed = {}
    for option in options:
        try:
            given_name, sides = option.split("=")
            low, high = sides.split(":")
            limits = limit(low, -inf), limit(high, inf)
        except ValueError:
            example = "such as pulse=40:130, or oxygen=88: for no high limit"
            raise InputError(f"--urgent takes NAME=LOW:HIGH, {example}; not {option!r}") from None
        name = profile.resolve(given_name)
        if name is None:
            known = ", ".join(profile.measurements)
            raise InputError(f"the model has no measurement {given_name!r}; it has {known}")
        if name in parsed:
            raise InputError(f"--urgent names {name} twice; give both sides as {name}=LOW:HIGH")
        parsed[name] = limits
    return parsed


def _print_limits(old: TrainedModel, new: TrainedModel, names: list[str]) -> None:
    """Print how the urgent limits have changed, and warn of a likely slip."""
    for name in names:
        before, after = old.profile.measurements[name], new.profile.measurements[name]
        print(f"{name} is {_describe_limits(after)}. It was {_describe_limits(before)}.")
        for side, was, now in zip(
            ("low", "high"), before.urgent_bounds, after.urgent_bounds, strict=True
        ):
            if abs(now) == inf != abs(was):
                stderr.print(f"warning: {name} no longer has a {side} limit", style="yellow")
        mean = new.reference[name].mean if name in new.reference else None
        if mean is not None and after.urgent_side(mean):
            warning = f"warning: the average {name} in training, {mean:.3g}, would be urgent"
            stderr.print(warning, style="yellow")


def _describe_limits(measurement: Measurement) -> str:
    low, high = measurement.urgent_bounds
    sides = [
        f"at {f'{limit:g} {measurement.symbol}'.rstrip()} or {word}"
        for limit, word in ((low, "less"), (high, "more"))
        if abs(limit) < inf
    ]
    return f"urgent {', and '.join(sides)}" if sides else "never urgent"


def _print_catches(old: TrainedModel, new: TrainedModel) -> None:
    """Print what the new version would catch, beside the old one where they differ."""
    points = stored_points(new)
    if not points:
        print("It is from an earlier release, so it has no watch list and no operating points.")
        return
    print(
        f"\nIn training's cross-validation, on {points.patients:,} patients and "
        f"{points.episodes:,} episodes, without urgent limits:"
    )
    before, rows = load_tables.tiers(old.settings, points), {}
    for name, counts in load_tables.tiers(new.settings, points).items():
        rows[name] = counts
        if before.get(name, counts) != counts:
            rows[f"{name}, was"] = before[name]
    load_tables.print_table("", rows, points)
    print(f"\n{load_tables.describe(new.settings)}")
    load_tables.print_cautions(new.settings, points)
