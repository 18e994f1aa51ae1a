"""The console's HTTP routes, with the fields of their queries and forms."""

from collections.abc import Iterator
from inspect import unwrap
from unittest import mock

from aiohttp import web
from msgspec import Struct

from clinicwatch.console import forms, server
from clinicwatch.console.actions import Actions
from clinicwatch.console.pages import Pages
from tools.reference import fields, markdown


def page() -> str:
    """Return docs/reference/console-routes.md."""
    audit = mock.sentinel.audit  # No handler is called.
    blocks = ["[The console](console.md) describes the pages."]
    for route in server.routes(Pages(audit, None), Actions(audit)):
        records = list(_records(route))
        rows = [row for record in records for row in fields.rows(record)]
        if len(records) > 1:  # They are alternatives, so none of their fields is required.
            rows = [[name, meaning, ""] for name, meaning, _ in rows]
        blocks += [
            f"## `{route.method} {route.path.partition('{')[0]}`",
            str(route.handler.__doc__),
            markdown.table(["field", "meaning", "default"], rows),
        ]
    return markdown.page("The console's routes", "the handlers and their forms", blocks)


def _records(route: web.RouteDef) -> Iterator[type]:
    """Yield the queries or forms that a route's handler names."""
    for name in unwrap(route.handler).__code__.co_names:
        value = getattr(forms, name, None)
        if isinstance(value, type) and issubclass(value, Struct):
            yield value
