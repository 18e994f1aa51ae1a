"""The Prometheus metrics, and the kinds of problem that label one of them."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args, get_origin

from prometheus_client.metrics import MetricWrapperBase

from tools.reference import discovery, markdown


class Metric(NamedTuple):
    """A metric, under the name that a scrape shows."""

    name: str
    type: str
    labels: tuple[str, ...]
    help: str


def facts() -> Iterator[str]:
    """Yield a line for each metric's type and each of its labels."""
    for metric in _metrics():
        yield f"{metric.name} has the type {metric.type}"
        yield from (f"{metric.name} has the label {label}" for label in metric.labels)


def problem_facts() -> Iterator[str]:
    """Yield a line for each kind of problem, with the colour that shows its severity."""
    literals = [
        get_args(value) for value in discovery.module_globals() if get_origin(value) is Literal
    ]
    # Each severity is one Literal, which is recognised here by one of its kinds.
    for colour, member in ("red", "unattended"), ("amber", "behind"):
        kinds = min((values for values in literals if member in values), key=len)
        yield from (f"{kind} is {colour}" for kind in kinds)


def page() -> str:
    """Return docs/reference/metrics.md."""
    gateway = [metric for metric in _metrics() if metric.name.startswith("clinicwatch_gateway_")]
    notify = [metric for metric in _metrics() if metric.name.startswith("clinicwatch_notify_")]
    worker = [metric for metric in _metrics() if metric not in gateway + notify]
    blocks = [
        "[Monitor a deployment](../how-to/monitor.md) says how to scrape these, what the labels' "
        "values are, and what to page on."
    ]
    for title, metrics in ("Worker", worker), ("Gateway", gateway), ("Notify", notify):
        rows = (
            [f"`{metric.name}`", metric.type, markdown.code_list(metric.labels), metric.help]
            for metric in metrics
        )
        blocks += [f"## {title}", markdown.table(["metric", "type", "labels", "meaning"], rows)]
    return markdown.page("Metrics", "the metrics' help texts", blocks)


def _metrics() -> list[Metric]:
    metrics = []
    for value in discovery.module_globals():
        if isinstance(value, MetricWrapperBase):
            [family] = value.describe()
            name = family.name + {"counter": "_total", "info": "_info"}.get(family.type, "")
            metrics.append(Metric(name, family.type, value._labelnames, family.documentation))
    return sorted(metrics)
