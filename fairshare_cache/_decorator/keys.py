"""Making a hashable key from arguments that are not."""

import operator
import warnings
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, Final

from .._errors import level_of_caller
from .._keys import Frozen as Frozen  # released pickles look for it here
from .._tenancy import hashable_tenant

# A container that an argument holds many times over is hashed and compared each time.
MOST_REPEATED_ITEMS: Final = 1_000_000

_PLAIN: Final = frozenset({type(None), bool, int, float, str, bytes})
_MUTABLE: Final = frozenset({list, dict, set})
_BEING_COPIED: Final = (None, 0, None)
_class_of: Final = operator.attrgetter("__class__")


class KeyFreezer:
    """Freezes one function's keys. `labels` and `defaults` describe each position after the tenant."""

    def __init__(self, function: str, labels: Sequence[str], defaults: Sequence[object], typed: bool) -> None:
        self.function = function
        self.labels = labels
        self.defaults = defaults
        self.typed = typed
        self._first_defaults: dict[str, Hashable] = {}
        self._changing_defaults: set[str] = set()

    def __call__(self, key: tuple[Any, ...]) -> tuple[Hashable, ...]:
        parts = zip(key[1:], self.labels, self.defaults, strict=True)
        return hashable_tenant(key[0]), *[self._part(*part) for part in parts]

    def _part(self, value: Any, label: str, default: object) -> Hashable:
        if label.startswith("**"):
            return tuple((name, self._part(each, repr(name), None)) for name, each in value)
        if type(value) in _PLAIN:
            return value  # type: ignore[no-any-return]
        try:
            frozen = _Copier(self.typed).frozen(value)
        except (TypeError, RecursionError) as error:
            if value is default:
                return Frozen("default", None)
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise TypeError(
                f"{self.function} cannot be cached on the argument {label}: {cause}. "
                "Pass a hashable value, name it in ignore=, or give key="
            ) from None
        if value is default and frozen is not value:
            self._watch_default(label, frozen)
        return frozen

    def _watch_default(self, label: str, frozen: Hashable) -> None:
        if label not in self._changing_defaults and self._first_defaults.setdefault(label, frozen) != frozen:
            self._changing_defaults.add(label)
            name = label.strip("'")
            warnings.warn(
                f"the default of {label} in {self.function} has changed, and it is part of the key, so calls "
                f'that look alike miss. If it does not affect the result, add ignore=["{name}"]',
                stacklevel=level_of_caller(),
            )


class _Copier:
    """Copies one argument's containers, each only once however often it occurs."""

    __slots__ = ("copies", "items", "repeated", "typed")

    def __init__(self, typed: bool) -> None:
        self.typed = typed
        # By id: the copy, the items within it at any depth, and the container, which keeps the id its own.
        self.copies: dict[int, tuple[Hashable, int, object]] = {}
        self.items = 0
        self.repeated = 0

    def frozen(self, value: Any) -> Hashable:
        self.items += 1
        if type(value) not in _MUTABLE:
            try:
                hash(value)
            except TypeError:
                if not isinstance(value, tuple | list | set | dict):
                    raise
            else:
                return value  # type: ignore[no-any-return]
        known = self.copies.get(id(value))
        if known is _BEING_COPIED:
            raise TypeError("it contains itself")
        if known is not None:
            return self._again(known[0], known[1])
        self.copies[id(value)] = _BEING_COPIED
        before = self.items
        item = self._typed if self.typed else self.frozen
        kind = value.__class__  # which, unlike `type`, sees through a proxy
        copy: Hashable
        if isinstance(value, list):
            copy = Frozen(kind, tuple(map(item, value)))
        elif isinstance(value, dict):
            pairs = [(item(name), item(each)) for name, each in value.items()]
            copy = Frozen(kind, tuple(pairs) if isinstance(value, OrderedDict) else frozenset(pairs))
        elif isinstance(value, set):
            copy = Frozen(kind, frozenset(map(item, value)))
        else:
            copy = tuple(map(item, value))
        self.copies[id(value)] = copy, self.items - before, value
        return copy

    def _again(self, copy: Hashable, items: int) -> Hashable:
        self.items += items
        self.repeated += items
        if self.repeated > MOST_REPEATED_ITEMS:
            raise TypeError(
                f"the containers that it holds more than once repeat over {MOST_REPEATED_ITEMS:,} items"
            )
        return copy

    def _typed(self, value: object) -> Hashable:
        return Frozen(value.__class__, self.frozen(value))


def sorted_items(keywords: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted(keywords.items())) if keywords else ()


def types_of(values: tuple[Any, ...]) -> tuple[type, ...]:
    return tuple(map(_class_of, values))


def keyword_types(keywords: dict[str, Any]) -> tuple[type, ...]:
    return tuple(value.__class__ for _, value in sorted_items(keywords))
