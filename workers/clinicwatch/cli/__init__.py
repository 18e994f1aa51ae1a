"""The command line, which is the only place where the packages are wired together.

Each command is the function of that name in the module of that name. Its docstring is its help.
"""

import gc
import logging
import os
import sys
from contextlib import suppress
from importlib import import_module, metadata
from typing import Annotated

import typer

from clinicwatch.cli.full_disk import discard_unwritable_output, explain_any_full_disk
from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError
from clinicwatch.worker.allocator import share_freed_memory

# `--help` lists the commands in this order.
COMMANDS = (
    "demo",
    "simulate",
    "inspect",
    "train",
    "tune",
    "evaluate",
    "replay",
    "init",
    "publish",
    "listen",
    "worker",
    "alerts",
    "notify",
    "console",
    "status",
    "verify",
    "patients",
    "merge",
    "positives",
    "hazard",
    "redrive",
)


def main() -> None:
    """Run the command in `sys.argv`. An `InputError` is printed as one line, with status 2."""
    _configure_logging()
    first_argument = sys.argv[1] if len(sys.argv) > 1 else None
    if first_argument == "worker":
        # A worker's batches are too small to gain from threads. polars reads this only on import.
        os.environ.setdefault("POLARS_MAX_THREADS", "1")
        share_freed_memory()
    try:
        with explain_any_full_disk():
            _build_app(first_argument)(prog_name="clinicwatch")
    except InputError as error:
        with suppress(OSError):  # Standard error may be on the full disk too.
            stderr.print(f"error: {error}", style="red")
        discard_unwritable_output()
        sys.exit(2)


def _configure_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("clinicwatch").setLevel(logging.INFO)
    # Faust's classes log under the module of their subclass, and say a great deal at INFO.
    logging.getLogger("clinicwatch.worker.faust.consumer").setLevel(logging.WARNING)
    logging.getLogger("clinicwatch.worker.faust.state_store").setLevel(logging.WARNING)
    # aiokafka logs every failed attempt. We report the failure that matters, with its cause.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


def _build_app(first_argument: str | None) -> typer.Typer:
    """Return the app with only the commands that this call needs.

    Faust, XGBoost and numba are each slow to import, and most commands do not use them all.
    """
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        # Typer's own tracebacks can show local variables, which hold patients' data and secrets.
        pretty_exceptions_enable=False,
        # Its boxed help gives plain flags a type, and cuts off the names of variables.
        rich_markup_mode=None,
    )
    app.callback()(_clinicwatch)
    if first_argument == "--version":
        return app
    gc.disable()  # Imports make many objects and no garbage, so collecting would waste time.
    for name in COMMANDS:
        if name == first_argument or first_argument not in COMMANDS:
            command = getattr(import_module(f"{__name__}.{name}"), name)
            # Without `short_help`, the list of commands would cut each summary to one line.
            app.command(name, short_help=command.__doc__.partition("\n\n")[0])(command)
    gc.freeze()  # Later collections, and the one at exit, then skip those objects too.
    gc.enable()
    return app


def _show_version(requested: bool) -> None:
    if requested:
        print(f"clinicwatch {metadata.version('clinicwatch')}")
        raise typer.Exit


def _clinicwatch(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Early warning of illness from a live feed of clinic visits."""
