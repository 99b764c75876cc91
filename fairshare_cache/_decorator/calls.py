"""Calls whose body may run later, or again: a refresh in the background, and a batch."""

import functools
from collections.abc import Callable
from typing import Any

from .._core.backend import LEAD, LEFT_OUT, STALE, WAIT, Ticket
from .._core.keys import holds_still
from .batches import Arguments, BatchParameter
from .call_keys import CallKeys
from .keys import detached
from .source import POSITIONAL


class DetachedCall:
    """The caller may change a container and change it back, and a proxy may go by thread."""

    def __init__(self, keys: CallKeys, arguments: Arguments, tickets: list[Ticket]) -> None:
        self._arguments = _detached_arguments(keys, arguments)
        self._keys = keys
        self._tickets = tickets

    def run_body(self) -> Any:
        (args, kwargs), batch = self._arguments, self._keys.batch
        if batch is not None:
            args, kwargs = batch.with_items(self._arguments, [each.item for each in _led(self._tickets)])
        return self._keys.target.function(*args, **kwargs)

    def check_keys(self) -> None:
        """The caller has moved on, and the result must not be another call's or another tenant's."""
        if not _give_keys(self._keys, self._arguments, self._tickets):
            raise RuntimeError(
                f"the refresh of {self._keys.target.title} is no longer the call that started it: "
                "an argument has been changed, or its tenant or key depends on the thread. "
                "Use a ContextVar, or background_context="
            )


class BatchCall:
    """One call of a function with `batch=`. Each run is a partial, which adds no frame to the body's."""

    def __init__(
        self, keys: CallKeys, batch: BatchParameter, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.arguments = batch.listed(args, kwargs)
        self._keys = keys
        self._batch = batch
        self._has_run = False

    def next_run(self, tickets: list[Ticket]) -> Callable[[], Any]:
        """The body, for the items that this call leads. It runs again if a load that it awaits is lost."""
        led, arguments = _led(tickets), self.arguments
        if self._has_run and not (
            _give_keys(self._keys, arguments, led) and all(holds_still(ticket.pin) for ticket in led)
        ):
            raise RuntimeError(
                f"{self._keys.target.title} must run again for the rest of its batch, but its tenant or an "
                "argument has changed since it was called. Have it change a copy, or undo its change"
            )
        self._has_run = True
        if any(ticket.status is WAIT for ticket in tickets):  # this run must not spoil them for the next
            arguments = _detached_arguments(self._keys, self._batch.with_items(arguments, []))
        return self._run(arguments, [ticket.item for ticket in led])

    def result(self, found: dict[Any, Any], tickets: list[Ticket]) -> dict[Any, Any]:
        """Each gap in `found` has a ticket. They are matched by place, as the body may change an item."""
        loaded = iter(tickets)
        values = [next(loaded).value if value is LEFT_OUT else value for value in found.values()]
        return _without_gaps(list(found), values)

    def distinct_items(self) -> list[Any]:
        return list(self._batch.distinct(self._batch.items_of(self.arguments)))

    def uncached_run(self, items: list[Any]) -> Callable[[], Any]:
        return self._run(self.arguments, items.copy())

    def uncached_result(self, items: list[Any], returned: object) -> dict[Any, Any]:
        return _without_gaps(items, self._batch.values_for(items, returned))

    def _run(self, arguments: Arguments, items: list[Any]) -> Callable[[], Any]:
        args, kwargs = self._batch.with_items(arguments, items)
        return functools.partial(self._keys.target.function, *args, **kwargs)


def _led(tickets: list[Ticket]) -> list[Ticket]:
    return [ticket for ticket in tickets if ticket.status is LEAD or ticket.status is STALE]


def _without_gaps(items: list[Any], values: list[Any]) -> dict[Any, Any]:
    return {item: value for item, value in zip(items, values, strict=True) if value is not LEFT_OUT}


def _detached_arguments(keys: CallKeys, arguments: Arguments) -> Arguments:
    (args, kwargs), parameters = arguments, keys.target.parameters
    given = dict(zip([each.name for each in parameters if each.kind in POSITIONAL], args, strict=False))
    kept = [each.default for each in parameters] + list(map((given | kwargs).get, keys.ignored))
    return detached((args, kwargs), kept)  # type: ignore[no-any-return]


def _give_keys(keys: CallKeys, arguments: Arguments, tickets: list[Ticket]) -> bool:
    """Whether the arguments still give the tickets' keys."""
    found = keys.keys_of(*arguments)
    return all(found.get(ticket.item) == ticket.key for ticket in tickets)
