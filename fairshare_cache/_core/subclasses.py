"""When an instance of a subclass may be keyed by what it holds as its base.

That is so if it compares as its base does, and shows no other contents than its base holds. Both the copy
of an argument and the encoding for Redis ask here, so that unequal values never become one key.
"""

import warnings
from collections import Counter, OrderedDict
from collections.abc import Iterable
from typing import Any, Final

from .backend import UnstableKeyError
from .errors import level_of_caller

_READERS: Final = ("__iter__", "__len__", "__getitem__", "items")
_DICT_EQUALITIES: Final = (dict.__eq__, OrderedDict.__eq__, Counter.__eq__)
_MULTI_DICT_MODULES: Final = ("django.utils.datastructures", "werkzeug.datastructures")


class UnkeyableError(UnstableKeyError):
    """No key would tell a value from those that it does not equal, so nothing is stored under it."""


def own_equality(value: object) -> UnkeyableError:
    return UnkeyableError(f"the type {value.__class__.__qualname__} has an __eq__ of its own", value)


def warn_once(warned: set[str], message: str) -> None:
    if message not in warned:
        warned.add(message)
        warnings.warn(message, stacklevel=level_of_caller())


def contents(value: Any, base: Any) -> Iterable[Any]:
    """The items of a list, tuple, set or frozenset, or the pairs of a dict."""
    kind = value.__class__
    if kind is base:
        return value.items() if base is dict else value  # type: ignore[no-any-return]
    if kind.__eq__ not in (_DICT_EQUALITIES if base is dict else (base.__eq__,)):
        raise own_equality(value)
    real = _without_proxy(value)
    if isinstance(real, OrderedDict):
        base = OrderedDict
    held = list(base.items(real) if issubclass(base, dict) else base.__iter__(real))
    overrides = any(getattr(kind, name, None) is not getattr(base, name, None) for name in _READERS)
    if overrides and not _shows(real, held):
        raise UnkeyableError(f"the type {kind.__qualname__} changes how its contents are read", value)
    return held


def is_multi_dict(kind: type) -> bool:
    """Whether this is Django's or Werkzeug's, whose `lists()` gives every value, and `items()` only one."""
    return (
        hasattr(kind, "lists")
        and kind.__eq__ is dict.__eq__  # type: ignore[comparison-overlap]
        and all(
            owner is dict or owner.__module__.startswith(_MULTI_DICT_MODULES)
            for owner in (_owner(kind, name) for name in (*_READERS, "lists", "getlist"))
        )
    )


def _owner(kind: type, attribute: str) -> type:
    return next((each for each in kind.__mro__ if attribute in vars(each)), object)


def _shows(value: Any, held: list[Any]) -> bool:
    """Whether each way of reading a container gives what its base holds."""
    try:
        if len(value) != len(held):
            return False
        if isinstance(value, dict):
            readings = [value.items(), [(name, value[name]) for name in list(value)]]
            arrange: Any = list if isinstance(value, OrderedDict) else dict
            return all(arrange(reading) == arrange(held) for reading in readings)
        if isinstance(value, set | frozenset):
            return set(iter(value)) == set(held)
        return list(iter(value)) == held == [value[place] for place in range(len(held))]
    except (LookupError, TypeError, ValueError, AttributeError, NotImplementedError):
        return False


def _without_proxy(value: Any) -> Any:
    kind: Any = type(value)
    if kind is value.__class__:
        return value
    # A method that a proxy forwards is bound to the real object.
    method = kind.__getattr__(value, "__sizeof__") if hasattr(kind, "__getattr__") else value.__sizeof__
    real = getattr(method, "__self__", value)
    if real is value:
        raise UnkeyableError(
            f"a {kind.__qualname__} hides the {value.__class__.__qualname__} behind it", value
        )
    return _without_proxy(real)
