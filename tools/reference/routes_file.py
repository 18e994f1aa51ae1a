"""The keys of the routes file, and the events that a route can be told of."""

import re

from clinicwatch.notify.events import QUERIES, Query
from clinicwatch.notify.routes import RouteEntry, RoutesFile
from tools.reference import fields, markdown


def page() -> str:
    """Return docs/reference/routes-file.md."""
    header = ["key", "meaning", "default"]
    event_rows = (
        [f"`{name}`", meaning, markdown.code_list(_data_keys(query))]
        for query in QUERIES
        for name, meaning in query.events.items()
    )
    blocks = [
        f"{RoutesFile.__doc__} [Get alerts to staff](../how-to/notify.md) has an example, and "
        "[Routes and notifications](routes.md) says what is sent.",
        "## Keys",
        markdown.table(header, fields.rows(RoutesFile)),
        str(RouteEntry.__doc__),
        markdown.table(header, fields.rows(RouteEntry)),
        "## Events",
        markdown.table(["event", "when", "keys of its own in a webhook's `data`"], event_rows),
    ]
    return markdown.page("The routes file", "the definitions of routes and events", blocks)


def _data_keys(query: Query) -> list[str]:
    """Return the keys of the JSON object that the query builds, if it builds one."""
    _, _, arguments = query.sql.partition("jsonb_build_object(")
    return re.findall(r"'(\w+)', ", arguments)
