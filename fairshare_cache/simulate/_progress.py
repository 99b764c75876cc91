"""Progress on standard error, if that is a terminal."""

import sys
from collections.abc import Iterable, Iterator
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ._requests import Event

_UPDATE_EVERY = 10_000


class ProgressDisplay:
    def __init__(self) -> None:
        self._progress = Progress(
            TextColumn("{task.description:<16}"),
            BarColumn(),
            TextColumn("{task.completed:,.0f} requests"),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task("Reading", total=None)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            self._progress.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._progress.live.is_started:
            self._progress.stop()

    def count(self, events: Iterable[Event]) -> Iterator[Event]:
        for position, event in enumerate(events):
            if position % _UPDATE_EVERY == 0:
                self._progress.update(self._task, completed=position)
            yield event

    def show(self, title: str, done: int, total: int) -> None:
        # Rich stops the clock of a task that reaches its total, and more policies are to come.
        self._progress.update(self._task, description=title, completed=done, total=total + 1)
