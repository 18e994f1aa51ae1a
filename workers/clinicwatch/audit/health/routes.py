"""Finds the routes of `notify` that fail, or that no process serves."""

from datetime import datetime

from sqlalchemy import Connection, text


def read_unserved(connection: Connection, since: datetime) -> list[str]:
    """Return the names under which no route has been served since this time.

    Going by name lets a route's address change without the old one being retired.
    """
    query = "SELECT route FROM audit.routes GROUP BY 1 HAVING max(seen_at) < :since ORDER BY 1"
    return list(connection.scalars(text(query), {"since": since}))


def read_failing(connection: Connection, since: datetime) -> list[str]:
    """Return the names of the served routes that still owe a message which they tried by then.

    A message about this very problem does not count, or the problem could keep itself alive.
    """
    query = """
        SELECT DISTINCT route FROM audit.routes WHERE seen_at >= :since AND EXISTS (
            SELECT FROM audit.pending_deliveries
            WHERE route_id = routes.route_id AND first_tried_at < :since
              AND problem IS DISTINCT FROM 'undelivered'
        )
        ORDER BY 1
    """
    return list(connection.scalars(text(query), {"since": since}))
