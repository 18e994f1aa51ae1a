"""The command line: one module a command, and the only place where the parts are wired together."""

import gc
import logging
import os
import sys
from importlib import import_module, metadata
from typing import Annotated

import typer

from clinicwatch.cli.allocator import reuse_freed_pages
from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError

COMMANDS = (
    *("demo", "simulate", "inspect", "train", "evaluate", "replay"),
    *("init", "publish", "listen", "worker", "alerts", "console"),
    *("status", "verify", "positives", "hazard", "redrive"),
)


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("clinicwatch").setLevel(logging.INFO)
    for subclasses_faust in (
        "clinicwatch.worker.faust.consumer",
        "clinicwatch.worker.faust.state_store",
    ):
        logging.getLogger(subclasses_faust).setLevel(logging.WARNING)
    # It reports every failed attempt; we report the failure that matters, with its cause.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    if sys.argv[1:2] == ["worker"]:
        # Its batches are too small to gain from a pool, and polars reads this once, on import.
        os.environ.setdefault("POLARS_MAX_THREADS", "1")
        reuse_freed_pages()
    # Plain tracebacks: Typer's own can show local variables, which hold patients and secrets.
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_clinicwatch)
    # A command imports only what it needs: Faust, XGBoost and numba each take a while.
    gc.disable()  # imports make many objects, and no garbage
    if sys.argv[1:2] != ["--version"]:
        for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
            app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    gc.enable()
    try:
        app(prog_name="clinicwatch")
    except InputError as error:
        stderr.print(f"error: {error}", style="red")
        sys.exit(2)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"clinicwatch {metadata.version('clinicwatch')}")
        raise typer.Exit


def _clinicwatch(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Early warning of illness from a live feed of clinic visits."""
