"""The parts of the mapping protocol that `MutableMapping` and `cachetools.Cache` would get wrong."""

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
    """Marks and counts nothing, as does `LiveValues`."""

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


def _get(self: Any, key: Any, default: Any = None) -> Any:
    if key not in self:
        self._count_miss_of_key(key)
        return default
    try:
        return self[key]
    except KeyError:  # another thread was quicker
        return default


def _pop(self: Any, key: Any, default: Any = UNSET) -> Any:
    try:
        if key in self:
            value = self[key]
            del self[key]
            return value
    except KeyError:
        pass
    self._beat_load_of_key(key)  # a load of it may be in flight
    if default is UNSET:
        raise KeyError(key)
    return default


def _setdefault(self: Any, key: Any, default: Any = None) -> Any:
    value = self.get(key, UNSET)
    if value is UNSET:
        self[key] = value = default
    return value


THROUGH_ITEM_METHODS: Final = {"get": _get, "pop": _pop, "setdefault": _setdefault}
