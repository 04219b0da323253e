"""Progress bars on standard error, where that is a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[int], None]


@contextmanager
def stage(shown: bool, name: str, total: int | None, unit: str = "items") -> Iterator[Advance]:
    """Yields a function to call with each amount of work done."""
    if not (shown and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from rich import progress
    from rich.console import Console
    from rich.filesize import decimal
    from rich.text import Text

    def amount(value: float) -> str:
        return decimal(int(value)) if unit == "bytes" else f"{value:,.0f} {unit}"

    class Rate(progress.ProgressColumn):
        def render(self, task: Any) -> Text:
            rate = task.completed / (task.finished_time or task.elapsed or 1)
            return Text(f"{amount(task.completed)}, {amount(rate)}/s")

    columns = (
        progress.TextColumn("{task.description:<12}"),
        progress.BarColumn(),
        Rate(),
        progress.TimeRemainingColumn(compact=True),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=total)
        yield lambda done: bar.advance(task, done)
