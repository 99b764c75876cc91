"""Making a hashable key from arguments that are not."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

from .._tenancy import hashable_tenant


class Frozen:
    """The contents of a list, dict or set at the time of a call. It equals nothing that a caller can pass."""

    __slots__ = ("items", "kind")

    def __init__(self, kind: object, items: Hashable) -> None:
        self.kind = kind
        self.items = items

    def __eq__(self, other: object) -> bool:
        return type(other) is Frozen and self.kind == other.kind and self.items == other.items

    def __hash__(self) -> int:
        return hash(self.items)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.kind, self.items)

    def __repr__(self) -> str:
        return f"Frozen({self.kind!r}, {self.items!r})"


class KeyFreezer:
    """Freezes one function's keys. `labels` and `defaults` describe each position after the tenant."""

    def __init__(self, function: str, labels: Sequence[str], defaults: Sequence[object], typed: bool) -> None:
        self.function = function
        self.labels = labels
        self.defaults = defaults
        self.typed = typed

    def __call__(self, key: tuple[Any, ...]) -> tuple[Hashable, ...]:
        parts = zip(key[1:], self.labels, self.defaults, strict=True)
        return hashable_tenant(key[0]), *[self._part(*part) for part in parts]

    def _part(self, value: Any, label: str, default: object) -> Hashable:
        if label.startswith("**"):
            return tuple((name, self._part(each, repr(name), None)) for name, each in value)
        try:
            return self._freeze(value)
        except (TypeError, RecursionError) as error:
            if value is default:
                return Frozen("default", None)
            cause = (
                "it contains itself or is nested too deeply" if isinstance(error, RecursionError) else error
            )
            raise TypeError(
                f"{self.function} cannot be cached on the argument {label}: {cause}. "
                "Pass a hashable value, name it in ignore=, or give key="
            ) from None

    def _freeze(self, value: Any) -> Hashable:
        try:
            hash(value)
        except TypeError:
            kind = type(value)
            if isinstance(value, tuple):
                return tuple(map(self._item, value))
            if isinstance(value, list):
                return Frozen(kind, tuple(map(self._item, value)))
            if isinstance(value, set):
                return Frozen(kind, frozenset(map(self._item, value)))
            if isinstance(value, dict):
                pairs = [(self._item(name), self._item(each)) for name, each in value.items()]
                return Frozen(kind, tuple(pairs) if isinstance(value, OrderedDict) else frozenset(pairs))
            raise
        return value  # type: ignore[no-any-return]

    def _item(self, value: object) -> Hashable:
        return Frozen(type(value), self._freeze(value)) if self.typed else self._freeze(value)


def sorted_items(keywords: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted(keywords.items())) if keywords else ()


def types_of(values: tuple[Any, ...]) -> tuple[type, ...]:
    return tuple(map(type, values))


def keyword_types(keywords: dict[str, Any]) -> tuple[type, ...]:
    return tuple(type(value) for _, value in sorted_items(keywords))
