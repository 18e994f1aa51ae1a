"""Progress and messages, which go to standard error. Standard output is kept for results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

# Markup is off because messages quote identifiers and paths, which may look like markup.
stderr = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner during the block, and yield a function that sets the status beside it.

    Without a terminal there is no spinner, and the status is printed at most every five seconds.
    """
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    is_terminal = stderr.is_terminal
    with Progress(
        *columns, console=stderr, transient=True, redirect_stdout=False, disable=not is_terminal
    ) as bar:
        task = bar.add_task(title)
        printed_at = 0.0

        def report(status: str) -> None:
            nonlocal printed_at
            bar.update(task, description=f"{title}: {status}")
            elapsed = bar.tasks[0].elapsed or 0.0
            if not is_terminal and elapsed - printed_at >= 5:
                printed_at = elapsed
                stderr.print(f"{title}: {status}")

        yield report
