"""The `replay` command."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec
import polars as pl
from typer import Option

from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.store.export import write_decisions
from clinicwatch.cli.options import IncidenceFile, ModelPath, Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.output import StepResult
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError, explain_full_disk
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.settings import RuleName
from clinicwatch.offline.cohort.replay import replay as replay_in_memory
from clinicwatch.pipeline import CONFLICT, MemoryStore, Pipeline


def replay(
    visits: Visits,
    model: ModelPath,
    incidence_file: IncidenceFile = None,
    rule: Annotated[RuleName | None, Option(help="In place of the model's own rule.")] = None,
    decisions: Annotated[Path | None, Option(help="Write every decision to this CSV file.")] = None,
    database: Annotated[
        str | None,
        Option(envvar="CLINICWATCH_DATABASE", help="Backfill this audit; workers go on from it."),
    ] = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Run a file through the pipeline without a broker, and print its alerts as JSON lines."""
    engine = Engine(TrainedModel.load(model), rule)
    reader = FileReader(dates, encoding, decimal, feed)
    incidence = Incidence(reader.incidence(incidence_file)) if incidence_file else None
    source = reader.visits(visits, engine.model.profile)
    counts = Counter[str]()
    if database:
        audit = connect(database, create=True)
        stderr.print("Backfilling the audit.")
        batches = _backfill(Pipeline(engine, audit, incidence), source, counts)
    else:
        batches = replay_in_memory(engine, source, incidence)

    with ExitStack() as stack:
        file = stack.enter_context(_create_output(decisions, visits)) if decisions else None
        show_progress = stack.enter_context(progress("Replaying"))
        for index, batch in enumerate(batches):
            sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(batch.alerts))
            if file:
                with explain_full_disk(decisions):
                    write_decisions(file, batch.decisions, header=index == 0)
            counts.update(visits=len(batch.decisions), alerts=len(batch.alerts))
            counts.update(retracted=len(batch.retractions))
            show_progress(f"{counts['visits']:,} visits")
    sys.stdout.flush()
    audited = " Added to the audit." if database else ""
    if counts["repeats"]:
        audited += f" Left out {counts['repeats']:,} that it already had."
    retracted = f", {counts['retracted']:,} retracted" if counts["retracted"] else ""
    stderr.print(f"{counts['visits']:,} visits, {counts['alerts']:,} alerts{retracted}.{audited}")


def _backfill(
    pipeline: Pipeline, source: Iterable[pl.DataFrame], counts: Counter[str]
) -> Iterator[StepResult]:
    """Audit the visits, and add the number of repeats to `counts`."""
    if pipeline.incidence is None:
        pipeline.refresh_incidence()
    store = MemoryStore()
    for visits in source:
        # The transactions are kept short, since workers may be waiting for the same patients.
        for part in visits.iter_slices(10_000):
            result = pipeline.backfill(part, store)
            counts.update(repeats=result.repeats)
            for visit_id in result.conflicts["visit_id"]:
                stderr.print(f"skipped visit {visit_id!r}: {CONFLICT}")
            yield result.batch.result


def _create_output(path: Path, source: Path) -> BinaryIO:
    try:
        if path.exists() and path.samefile(source):
            raise InputError(f"--decisions would overwrite the visits in {path}")
        return path.open("wb", buffering=0)  # With a buffer, closing could fail as well.
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
