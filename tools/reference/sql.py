"""The audit's tables, views and functions, read from the catalogue of a migrated Postgres."""

from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import psycopg
from psycopg.rows import namedtuple_row

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.local.postgres import embedded_postgres
from tools.reference import markdown

INTERNAL_TABLES = [
    *("alembic_version", "counts", "merged_ids", "newest_visits", "offsets", "ongoing_problems"),
    *("outbox", "patient_columns", "pending_deliveries", "routes", "unanswered"),
]

_COLUMNS = """
    SELECT CASE relkind WHEN 'v' THEN 'view' ELSE 'table' END AS kind, relname AS relation,
           obj_description(pg_class.oid, 'pg_class') AS relation_comment,
           attname AS name, format_type(atttypid, atttypmod) AS type, attnotnull AS not_null,
           col_description(pg_class.oid, attnum) AS comment
    FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relnamespace = 'audit'::regnamespace AND relkind IN ('r', 'p', 'v')
      AND attnum > 0 AND NOT attisdropped AND relname <> ALL (%s)
    ORDER BY kind, relname, attnum
"""
_FUNCTIONS = """
    SELECT format('%s(%s)', proname, pg_get_function_arguments(oid)) AS signature,
           pg_get_function_result(oid) AS result, obj_description(oid, 'pg_proc') AS comment
    FROM pg_proc
    WHERE pronamespace = 'audit'::regnamespace AND prorettype <> 'trigger'::regtype
    ORDER BY proname
"""


class Catalogue(NamedTuple):
    """The rows of the two queries above."""

    columns: list[Any]
    functions: list[Any]


def load() -> Catalogue:
    """Migrate a temporary Postgres, and return what its schema `audit` holds."""
    with TemporaryDirectory() as folder, embedded_postgres(Path(folder) / "postgres") as server:
        migrate(server.get_uri()).engine.dispose()
        with psycopg.connect(server.get_uri(), row_factory=namedtuple_row) as connection:
            return Catalogue(
                connection.execute(_COLUMNS, [INTERNAL_TABLES]).fetchall(),
                connection.execute(_FUNCTIONS).fetchall(),
            )


def facts(catalogue: Catalogue) -> Iterator[str]:
    """Yield a line for each table, view, column and function."""
    for column in catalogue.columns:
        yield f"audit.{column.relation} is a {column.kind}"
        yield f"audit.{column.relation}.{column.name} is {column.type}"
        if column.not_null:
            yield f"audit.{column.relation}.{column.name} is not null"
    for function in catalogue.functions:
        yield f"audit.{function.signature} returns {function.result}"


def page(catalogue: Catalogue) -> str:
    """Return docs/reference/sql.md."""
    relations = [list(group) for _, group in groupby(catalogue.columns, attrgetter("relation"))]
    blocks = [
        "Everything here is in the schema `audit`. "
        "[Query the audit](../how-to/audit.md) has examples. "
        f"The tables {markdown.code_list(INTERNAL_TABLES)} are internal, and may change.",
        markdown.table(
            ["name", "kind", "holds"],
            (
                [f"[`{first.relation}`](#{first.relation})", first.kind, first.relation_comment]
                for first, *_ in relations
            ),
        ),
    ]
    for index, columns in enumerate(relations):
        blocks += [f"## {columns[0].relation}", columns[0].relation_comment]
        blocks += _describe_columns(columns, relations[:index])
    rows = (
        [f"`{function.signature}`", function.result, function.comment or ""]
        for function in catalogue.functions
    )
    blocks += ["## Functions", markdown.table(["function", "returns", "meaning"], rows)]
    return markdown.page("The audit's SQL schema", "the database's comments", blocks)


def _describe_columns(columns: list[Any], earlier: list[list[Any]]) -> list[str]:
    """Return the blocks that describe one relation's columns.

    Several relations repeat most of an earlier one. To keep the page short, the repeated columns
    are only named, with a link to that relation.
    """
    describe = attrgetter("name", "type", "comment")

    def shared_with(relation: list[Any]) -> list[Any]:
        return [column for column in columns if describe(column) in map(describe, relation)]

    closest = max(earlier, key=lambda relation: len(shared_with(relation)), default=[])
    repeated, link = shared_with(closest), ""
    if len(repeated) > max(4, len(columns) / 2):
        names = markdown.code_list(column.name for column in repeated)
        link = f"As in [`{closest[0].relation}`](#{closest[0].relation}): {names}."
    else:
        repeated = []
    rows = (
        [
            f"`{column.name}`",
            column.type.replace("timestamp with time zone", "timestamptz"),
            column.comment or "",
        ]
        for column in columns
        if column not in repeated
    )
    return [link, markdown.table(["column", "type", "meaning"], rows)]
