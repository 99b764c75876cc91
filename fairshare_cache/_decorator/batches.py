"""The parameter that `batch=` names: finding its items in a call, and putting others in their place."""

import warnings
from collections.abc import Mapping
from inspect import Parameter
from typing import Any, TypeAlias

from .._core.backend import LEFT_OUT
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
        self._parameter = found[0]
        self._position = target.parameters.index(found[0]) if found[0].kind in POSITIONAL else None
        self._positional_only = [each for each in target.parameters if each.kind is Parameter.POSITIONAL_ONLY]

    def listed(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        """The same call with its items in a list, since an iterator can be read only once."""
        if len(args) < len(self._positional_only):  # the list cannot then be passed by name
            left_out = self._positional_only[len(args) :]
            args += tuple(self._given_or_default(each, {}) for each in left_out)
        items = listed_batch(self.items_of((args, kwargs)), f"the argument {self.name!r} of {self._title}")
        return self.with_items((args, kwargs), items)

    def items_of(self, arguments: Arguments) -> Any:
        args, kwargs = arguments
        if self._position is not None and self._position < len(args):
            return args[self._position]
        return self._given_or_default(self._parameter, kwargs)

    def with_items(self, arguments: Arguments, items: list[Any]) -> Arguments:
        args, kwargs = arguments
        if self._position is not None and self._position < len(args):
            return (*args[: self._position], items, *args[self._position + 1 :]), kwargs
        return args, kwargs | {self.name: items}

    def distinct(self, items: list[Any]) -> dict[Any, Any]:
        """A place for each item's value, in the order asked."""
        try:
            return dict.fromkeys(items, LEFT_OUT)
        except TypeError as error:
            raise TypeError(
                f"the items of {self.name!r} in {self._title} must be hashable: {error}"
            ) from None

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
                f"must equal the items of {self.name!r}: it was given {asked} and returned {given}",
                stacklevel=level_of_caller(),
            )
        return values

    def same_key(self, one: object, other: object) -> ValueError:
        return ValueError(
            f"key= gives the items {one!r} and {other!r} of {self.name!r} in {self._title} the same key, "
            "so one would get the other's value"
        )

    def _given_or_default(self, parameter: Parameter, kwargs: dict[str, Any]) -> Any:
        given = kwargs.get(parameter.name, parameter.default)
        if given is Parameter.empty:
            raise TypeError(f"{self._title}() is missing the argument {parameter.name!r}")
        return given
