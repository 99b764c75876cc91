"""What the cache and its views share as mappings: `items()` and `values()` that mark and count nothing."""

from collections.abc import ItemsView, Iterator, ValuesView
from typing import Any, Final

from typing_extensions import TypeVar

K = TypeVar("K", default=Any)
V = TypeVar("V", default=Any)
T = TypeVar("T")


class _Unset:
    def __repr__(self) -> str:
        return "<unset>"


UNSET: Final[Any] = _Unset()


class LiveItems(ItemsView[K, V]):
    _mapping: Any

    def __iter__(self) -> Iterator[tuple[K, V]]:
        pairs: list[tuple[K, V]] = self._mapping._pairs()
        return iter(pairs)

    def __contains__(self, item: Any) -> bool:
        key, value = item
        entry = self._mapping._peek(key)
        return entry is not None and (entry.value is value or bool(entry.value == value))


class LiveValues(ValuesView[V]):
    _mapping: Any

    def __iter__(self) -> Iterator[V]:
        return iter([value for _, value in self._mapping._pairs()])

    def __contains__(self, value: object) -> bool:
        return value in list(self)
