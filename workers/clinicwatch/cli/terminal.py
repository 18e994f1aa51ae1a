"""Standard error: progress and messages. Results go to standard output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

# No markup: identifiers and paths are the user's text.
stderr = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Show that work goes on. Yields a function that says how far it has come."""
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    shown = stderr.is_terminal
    with Progress(
        *columns, console=stderr, transient=True, redirect_stdout=False, disable=not shown
    ) as bar:
        task = bar.add_task(title)
        last = 0.0

        def report(status: str) -> None:
            nonlocal last
            bar.update(task, description=f"{title}: {status}")
            elapsed = bar.tasks[0].elapsed or 0.0
            if not shown and elapsed - last >= 5:
                last = elapsed
                stderr.print(f"{title}: {status}")

        yield report
