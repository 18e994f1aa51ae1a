"""The command line: one module a command, and the only place where the parts are wired together."""

import logging
import os
import sys
from importlib import import_module

import typer

from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError

COMMANDS = (
    *("demo", "simulate", "train", "evaluate", "replay"),
    *("init", "publish", "worker", "alerts", "console"),
    *("status", "verify", "hazard", "redrive"),
)


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("clinicwatch").setLevel(logging.INFO)
    for subclasses_faust in ("clinicwatch.stream.consumer", "clinicwatch.stream.table"):
        logging.getLogger(subclasses_faust).setLevel(logging.WARNING)
    # It reports every failed attempt; we report the failure that matters, with its cause.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    if sys.argv[1:2] == ["worker"]:
        # Its batches are too small to gain from a pool, and polars reads this once, on import.
        os.environ.setdefault("POLARS_MAX_THREADS", "1")
    # Plain tracebacks: Typer's own can show local variables, which hold patients and secrets.
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="Early warning of illness from a live feed of clinic visits.")(lambda: None)
    # A command imports only what it needs: Faust, XGBoost and numba each take a while.
    for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
        app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    try:
        app(prog_name="clinicwatch")
    except InputError as error:
        stderr.print(f"error: {error}", style="red")
        sys.exit(2)
