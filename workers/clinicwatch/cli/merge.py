"""The `merge` command, which makes one patient of two ids, or two again."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated

from sqlalchemy import Connection, text
from typer import Argument, Option

from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.health.partitions import model_in_use
from clinicwatch.audit.store import merges as store
from clinicwatch.audit.store.commit import register_merged_ids
from clinicwatch.audit.store.models import stored_model
from clinicwatch.cli import options
from clinicwatch.cli.terminal import stderr
from clinicwatch.domain.roster import Merge
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.merging.ids import resolve
from clinicwatch.errors import InputError
from clinicwatch.pipeline import CYCLE, MergeResult, Pipeline


def merge(
    old: Annotated[str, Argument(help="The duplicate id.")],
    database: options.Database,
    new: Annotated[
        str | None, Argument(help="The id that takes its place. --undo does not need it.")
    ] = None,
    undo: Annotated[bool, Option("--undo", help="Give OLD its own history back.")] = False,
) -> None:
    """Make one patient of two ids, with the visits, tests and alerts of both. Safe to repeat."""
    if not new and not undo:
        raise InputError("give the id that takes the place of OLD, or --undo")
    if old == new:
        raise InputError("OLD and NEW are the same id")
    if not all(0 < len(name) <= MAX_IDENTIFIER_LENGTH for name in (old, new or old)):
        raise InputError(f"an id has from 1 to {MAX_IDENTIFIER_LENGTH} characters")
    audit = connect(database)
    with audit.transaction() as connection:
        statements = store.read_statements(connection, store.linked_ids(connection, [old]))
        unknown = [name for name in (old, new) if name and not _is_known(connection, name)]
        actor = connection.scalar(text("SELECT session_user"))
    if old in unknown and (undo or new in unknown):
        raise InputError(f"the audit has no patient {' or '.join(map(repr, unknown))}")

    # It is dated after every other statement, so that it counts even if a source's clock is ahead.
    time = max([datetime.now(UTC), *(each.time + datetime.resolution for each in statements)])
    statement = Merge(old, time, None if undo else new)
    before, after = resolve(statements), resolve([*statements, statement])
    survivor = before.survivors.get(old)
    is_as_named = survivor == before.survivors.get(new or old, new)
    if len(after.cycles) > len(before.cycles):
        raise InputError(
            f"{new!r} is merged into {old!r}, so this would be a cycle; undo that first"
        )
    if survivor and not is_as_named:
        advice = "leave out NEW" if undo else "undo that first"
        raise InputError(f"{old!r} is merged into {survivor!r}; {advice}")
    if bool(survivor) != undo:
        state = f"merged into {survivor!r} already" if survivor else "not merged into another id"
        stderr.print(f"Nothing changed: {old!r} is {state}.")
        return

    result = _apply(audit, [statement], actor)
    for name in unknown:
        stderr.print(
            f"warning: the audit had no patient {name!r}; if that is a mistake, use --undo"
        )
    done = "is a patient of its own again" if undo else f"is now {after.survivors[old]!r}"
    stderr.print(
        f"{old!r} {done}. Visits moved: {result.moved:,}. Alerts raised: {result.raised:,}. "
        f"Alerts retracted: {result.retracted:,}."
    )


def apply_merges(audit: Database, merges: Sequence[Merge], actor: str) -> int:
    """Apply a file's merges, and return how many ids now belong to another patient than before."""
    if not merges:
        return 0
    result = _apply(audit, merges, actor)
    for each in result.in_cycles:
        stderr.print(f"warning: {each.patient_id!r} into {each.merged_into!r}: {CYCLE}")
    return result.changed


def _apply(audit: Database, merges: Sequence[Merge], actor: str) -> MergeResult:
    """Apply merges with the model and the rule that the workers use."""
    with audit.transaction() as connection:
        version = model_in_use(connection)
    if not version:
        try:
            return _apply_without_visits(audit, merges, actor)
        except ConflictError:
            return _apply(audit, merges, actor)
    with audit.transaction() as connection:
        model = stored_model(connection, version)
        rule = connection.scalar(
            text("""
                SELECT rule FROM (SELECT * FROM audit.decisions ORDER BY time DESC LIMIT 1) AS last
                WHERE model_version = :version
            """),
            {"version": version},
        )
    pipeline = Pipeline(Engine(model, rule), audit)
    pipeline.refresh_incidence()
    return pipeline.merge(merges, actor)


def _apply_without_visits(audit: Database, merges: Sequence[Merge], actor: str) -> MergeResult:
    """Store merges in an audit that has no model yet, and so nothing to move."""
    register_merged_ids(audit, store.named_ids(merges))
    with audit.transaction() as connection:
        merging = store.plan(connection, list(dict.fromkeys(merges)), actor)
        store.claim_ids(connection, merging.before)
        if model_in_use(connection):
            raise ConflictError("a first worker has begun")
        if merging.new:
            store.store_merging(connection, merging)
    return MergeResult(list(merging.in_cycles), len(merging.changed))


def _is_known(connection: Connection, patient_id: str) -> bool:
    tables = "decisions", "roster_updates", "test_results", "merged_ids"
    found = (f"EXISTS (SELECT FROM audit.{table} WHERE patient_id = :id)" for table in tables)
    return bool(connection.scalar(text(f"SELECT {' OR '.join(found)}"), {"id": patient_id}))
