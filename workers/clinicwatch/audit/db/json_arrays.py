"""Arrays with an element for each visit of a batch, passed to a query as JSON.

psycopg adapts a list one element at a time, in Python, which would cost the worker a tenth of its
speed. Shorter lists are passed as they are.
"""

from collections.abc import Iterable

import msgspec


def array(parameter: str, element_type: str) -> str:
    """Return the SQL for the array that a parameter holds. Its value comes from `as_json`."""
    elements = f"json_array_elements_text(CAST(:{parameter} AS json))"
    return f"ARRAY(SELECT CAST({elements} AS {element_type}))"


def as_json(values: Iterable[object]) -> str:
    return msgspec.json.encode(list(values)).decode()
