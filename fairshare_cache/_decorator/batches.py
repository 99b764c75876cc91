"""The parameter that `batch=` names: finding its items in a call, and putting others in their place."""

import warnings
from collections.abc import Iterable, Mapping
from inspect import Parameter
from typing import Any, TypeAlias

from .._core.backend import LEAD, LEFT_OUT, STALE, Ticket
from .._core.batches import listed_batch
from .._core.errors import level_of_caller
from .source import POSITIONAL, stars
from .target import Target

Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]


class BatchParameter:
    def __init__(self, target: Target, name: str) -> None:
        found = [each for each in target.parameters if each.name == name and not stars(each)]
        if not found:
            listed = ", ".join(stars(each) + each.name for each in target.parameters)
            raise TypeError(
                f"batch={name!r} must name a parameter, but the parameters of {target.title} are ({listed})"
            )
        self.name = name
        self._title = target.title
        self._default = found[0].default
        self._position = target.parameters.index(found[0]) if found[0].kind in POSITIONAL else None

    def listed(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        """The same call with its items in a list, since an iterator can be read only once."""
        given = self._given(args, kwargs)
        if given is Parameter.empty:
            raise TypeError(f"{self._title}() is missing the argument {self.name!r}")
        return self._replaced(
            args, kwargs, listed_batch(given, f"the argument {self.name!r} of {self._title}")
        )

    def distinct(self, items: list[Any]) -> dict[Any, Any]:
        try:
            return dict.fromkeys(items)
        except TypeError as error:
            raise TypeError(
                f"the items of {self.name!r} in {self._title} must be hashable: {error}"
            ) from None

    def items_of(self, arguments: Arguments) -> list[Any]:
        return list(self.distinct(self._given(*arguments)))

    def with_items(self, arguments: Arguments, items: list[Any]) -> Arguments:
        return self._replaced(*arguments, items)

    def for_run(self, arguments: Arguments, tickets: list[Ticket]) -> Arguments:
        """The call of the body, for the items that its caller is to load."""
        items = [ticket.item for ticket in tickets if ticket.status is LEAD or ticket.status is STALE]
        return self._replaced(*arguments, items)

    def values_for(self, items: list[Any], returned: object) -> list[Any]:
        """Each item's value in what the body returned, or else `LEFT_OUT`."""
        if not isinstance(returned, Mapping):
            raise TypeError(
                f"{self._title} has batch={self.name!r}, so it must return a mapping from each item to its "
                f"value, not a {type(returned).__name__}"
            )
        # Asked with `in`, or a `defaultdict` would make values up.
        values = [returned[item] if item in returned else LEFT_OUT for item in items]
        if returned and all(value is LEFT_OUT for value in values):
            asked, given = type(items[0]).__name__, type(next(iter(returned))).__name__
            warnings.warn(
                f"{self._title} returned only items that it was not asked for, so they are dropped. Its keys "
                f"must equal the items of {self.name!r}: it was given a {asked}, and returned a {given}",
                stacklevel=level_of_caller(),
            )
        return values

    def uncached_result(self, arguments: Arguments, returned: object) -> dict[Any, Any]:
        items = self.items_of(arguments)
        return _filled({}, zip(items, self.values_for(items, returned), strict=True))

    def same_key(self, one: object, other: object) -> ValueError:
        return ValueError(
            f"key= gives the items {one!r} and {other!r} of {self.name!r} in {self._title} the same key, "
            "so one would get the other's value"
        )

    def _given(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._position is not None and self._position < len(args):
            return args[self._position]
        return kwargs.get(self.name, self._default)

    def _replaced(self, args: tuple[Any, ...], kwargs: dict[str, Any], items: list[Any]) -> Arguments:
        if self._position is not None and self._position < len(args):
            return (*args[: self._position], items, *args[self._position + 1 :]), kwargs
        return args, kwargs | {self.name: items}


def batch_result(
    found: dict[Any, Any], missing: list[tuple[Any, Any, Any]], tickets: list[Ticket]
) -> dict[Any, Any]:
    """`found` has a place for every item, in the order asked. Each of the `missing` has a ticket."""
    return _filled(found, [(each[0], ticket.value) for each, ticket in zip(missing, tickets, strict=True)])


def _filled(found: dict[Any, Any], pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    for item, value in pairs:
        if value is LEFT_OUT:
            found.pop(item, None)
        else:
            found[item] = value
    return found
