"""What `experiment` and `bench` show while they run, and when they end."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from ofuctl.output import print_json, print_table, printable
from ofuctl.results.tables import Table, as_json, write_tables
from protocol.platform import on_stop

_LINE_EVERY_S = 5.0


@contextmanager
def progress(label: str, total: int, done: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and otherwise a line now and then. Both go to standard error."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
        with Progress(*columns, console=console) as bar:
            task = bar.add_task(label, total=total, completed=done)
            yield lambda: bar.advance(task)
        return
    next_line = 0.0

    def advance() -> None:
        nonlocal done, next_line
        done += 1
        if done == total or time.monotonic() >= next_line:
            print(f"{label}: {done}/{total}", file=sys.stderr, flush=True)
            next_line = time.monotonic() + _LINE_EVERY_S

    yield advance


@contextmanager
def stoppable() -> Iterator[None]:
    """Let every request to stop unwind as Ctrl-C does, so that no child process is left behind."""
    before = on_stop(signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def publish(tables: list[Table], folder: Path, json: bool) -> None:
    """Write the tables into `folder`, and print them."""
    write_tables(folder, tables)
    if json:
        print_json({"folder": str(folder), **as_json(tables)})
        return
    for table in tables:
        print_table(table.header, table.cells, table.title)
        if table.note:
            print(f"{printable(table.note)}\n")
    figure = ", and figure.png" if (folder / "figure.png").exists() else ""
    print(f"Results are in {printable(folder)}: results.md, results.json, CSV files{figure}")
