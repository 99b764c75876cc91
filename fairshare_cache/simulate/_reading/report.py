"""What the readers learn about a trace apart from its events: its faults, and what a recording counted."""

from collections.abc import Callable
from dataclasses import dataclass

from .._requests import InputError
from .._tenants import printable


class RowError(InputError):
    def __init__(self, row: int, cause: object) -> None:
        super().__init__(row, str(cause))

    def __str__(self) -> str:
        return "row {}: {}".format(*self.args)


@dataclass
class Report:
    on_bad_row: Callable[[InputError], object] | None = None
    """Is told of each bad row, which is then skipped. Without it, a bad row is an error."""
    source: str = ""
    """The name of the file that is being read."""
    first_skipped: InputError | None = None
    late_events: int = 0
    """Events that came over a minute after one with a later time."""
    misplaced_source: str | None = None
    """A file that starts well before the one given before it ends."""
    recorded_lookups: int = 0
    recorded_hits: int = 0
    has_untimed_recording: bool = False

    @property
    def recorded_hit_ratio(self) -> float | None:
        return self.recorded_hits / self.recorded_lookups if self.recorded_lookups else None

    def bad_row(self, row: int, cause: object) -> None:
        if self.on_bad_row is None:
            raise RowError(row, f"{cause} (--skip-bad-rows skips such rows)") from None
        error = self.in_source(RowError(row, cause))
        self.first_skipped = self.first_skipped or error
        self.on_bad_row(error)

    def in_source(self, error: InputError) -> InputError:
        return InputError(printable(f"{self.source}: {error}"))
