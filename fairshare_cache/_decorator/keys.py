"""Copying containers: into a hashable key, and for a refresh that outlasts its caller."""

import contextlib
import operator
import warnings
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Final

from .._core.backend import UnstableKeyError
from .._core.errors import level_of_caller
from .._core.keys import Frozen as Frozen  # released pickles look for it here
from .._core.keys import settled
from .._core.subclasses import UnkeyableError, contents, is_multi_dict
from .._core.tenancy import hashable_tenant

# A container that an argument holds many times over is hashed and compared each time.
MOST_REPEATED_ITEMS: Final = 1_000_000

_PLAIN: Final = frozenset({type(None), bool, int, float, str, bytes})
_MUTABLE: Final = frozenset({list, dict, set})
_CONTAINERS: Final = (tuple, list, set, dict, OrderedDict, defaultdict, Counter)
_NO_TENANT: Final = (None, Frozen("no tenant", None))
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
        if key[0] is None:  # such a call is refused, even if it would have run uncached
            return _NO_TENANT
        parts = zip(key[1:], self.labels, self.defaults, strict=True)
        return hashable_tenant(key[0]), *[self._part(*part) for part in parts]

    def _part(self, value: Any, label: str, default: object) -> Hashable:
        if label.startswith("**"):
            return tuple((name, self._part(each, repr(name), None)) for name, each in value)
        if type(value) in _PLAIN:
            return value  # type: ignore[no-any-return]
        try:
            frozen = _Copier(self.typed).frozen(value)
        except UnkeyableError:
            raise
        except (TypeError, RecursionError) as error:
            if value is default:
                return Frozen("default", None)
            if isinstance(error, RecursionError):
                raise
            raise TypeError(
                f"{self.function} cannot be cached on the argument {label}: {error}. "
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
        if type(value) in _PLAIN:
            return value  # type: ignore[no-any-return]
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
        copy = self.copied(value)
        self.copies[id(value)] = copy, self.items - before, value
        return copy

    def copied(self, value: Any) -> Hashable:
        item = self._typed if self.typed else self.frozen
        kind = value.__class__  # which, unlike `type`, sees through a proxy
        if isinstance(value, list):
            return Frozen(kind, tuple(map(item, value if kind is list else contents(value, list))))
        if isinstance(value, dict):
            if kind in _CONTAINERS:
                held = value.items()
            elif is_multi_dict(kind):
                # Marked, so that it differs from any key that was made from `items()`.
                kind, held = (kind, "lists"), value.lists()  # type: ignore[attr-defined]
            else:
                held = contents(value, dict)  # type: ignore[assignment]
            pairs = [(item(name), item(each)) for name, each in held]
            return Frozen(kind, tuple(pairs) if isinstance(value, OrderedDict) else frozenset(pairs))
        if isinstance(value, set):
            return Frozen(kind, frozenset(map(item, value if kind is set else contents(value, set))))
        return tuple(map(item, value if kind is tuple else contents(value, tuple)))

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


def frozen_container(value: list[Any] | dict[Any, Any] | set[Any]) -> Hashable:
    """Copy a container although it is hashable, as Flask's `request.args` is."""
    try:
        return _Copier(typed=False).copied(value)
    except UnkeyableError:
        raise
    except TypeError as error:
        raise UnstableKeyError(str(error), value) from None


def detached(value: Any, kept: Iterable[object]) -> Any:
    """Copy the containers in a value, but for those `kept`, and replace each proxy by its object."""
    return _detached(value, {id(each): each for each in kept})


def _detached(value: Any, copies: dict[int, Any]) -> Any:
    kind = type(value)
    with contextlib.suppress(Exception):  # an ignored proxy may stand for nothing
        base = kind if kind in _CONTAINERS else _base_to_copy_as(value)
        if base is None:
            return settled(value)
        if id(value) in copies:
            return copies[id(value)]
        if base is tuple:
            twin: Any = tuple.__new__(kind, [_detached(each, copies) for each in tuple.__iter__(value)])
        else:
            # A subclass's own methods could change the contents, or have effects.
            twin = value.copy() if kind is base else _bare_copy(value, base)
            copies[id(value)] = twin
            for place in (
                range(list.__len__(twin)) if base is list else () if base is set else [*dict.keys(twin)]
            ):
                base.__setitem__(twin, place, _detached(base.__getitem__(twin, place), copies))
        copies[id(value)] = twin
        return twin
    return value


def _base_to_copy_as(value: Any) -> Any:
    """None unless a copy is sure to be faithful, as it is if a value is nothing but its contents."""
    kind: Any = type(value)
    base: Any = next((each for each in kind.__mro__ if each in _CONTAINERS), None)
    if base is None or base is defaultdict or hasattr(kind, "__del__"):
        return None
    if kind.__eq__ is not base.__eq__ or (base is not tuple and kind.__hash__ is not None):
        return None
    state = object.__getstate__(value)  # a tuple if it has slots
    return base if state is None or (type(state) is dict and is_multi_dict(kind)) else None


def _bare_copy(value: Any, base: Any) -> Any:
    twin = base.__new__(type(value))
    if issubclass(base, dict):
        for name, each in base.items(value):
            base.__setitem__(twin, name, each)
    else:
        base.__init__(twin, base.__iter__(value))
    if state := object.__getstate__(value):
        vars(twin).update(state)
    return twin


def sorted_items(keywords: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted(keywords.items())) if keywords else ()


def types_of(values: tuple[Any, ...]) -> tuple[type, ...]:
    return tuple(map(_class_of, values))


def keyword_types(keywords: dict[str, Any]) -> tuple[type, ...]:
    return tuple(value.__class__ for _, value in sorted_items(keywords))
