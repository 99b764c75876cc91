# cython: annotation_typing=True, binding=True
"""The busiest methods of `ReservedCache`, in a base class that can be compiled, as its other bases cannot."""

from collections.abc import Callable, Hashable
from typing import Any

from .._core.lifetimes import CheckedLifetime
from .._core.tenancy import tenant_of_key
from .._policy.records import Tenant
from .contents import Entry
from .removal import take
from .store import Store


class Items:
    _store: Store
    _table: dict[Any, Any]
    _timer: Callable[[], float]
    _ttl: CheckedLifetime
    _tenant_of: Callable[[Any], Hashable] | None

    def __getitem__(self, key: Any) -> Any:
        # No lock and no call: a stamp that matches says that the entry is marked and has been counted.
        # `get` and `functions.py` repeat this test, since a shared function would double its cost.
        try:
            entry: Entry = self._table[key]
        except KeyError:
            pass
        else:
            owner: Tenant = entry.owner
            if (
                entry.stamp is owner.stamp
                or (entry.stamp is owner.timed_stamp and self._timer() < entry.deadline[0])  # type: ignore[index]
            ) and owner.credit:
                owner.credit -= 1
                return entry.value
            if self._store.note_hit(entry):
                return entry.value
        self._store.miss(key, tenant_of_key(key, self._tenant_of))
        return self.__missing__(key)  # type: ignore[attr-defined]

    def get(self, key: Any, default: Any = None) -> Any:
        entry: Entry | None = self._table.get(key)
        if entry is not None:
            owner: Tenant = entry.owner
            if (
                entry.stamp is owner.stamp
                or (entry.stamp is owner.timed_stamp and self._timer() < entry.deadline[0])  # type: ignore[index]
            ) and owner.credit:
                owner.credit -= 1
                return entry.value
            if self._store.note_hit(entry):
                return entry.value
        self._store.miss(key, tenant_of_key(key, self._tenant_of))
        return default

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._tenant_of is None and isinstance(key, tuple) and key:
            self._store.put(key, value, key[0], self._ttl)  # the usual case, spared two calls
        else:
            self._store.put(key, value, tenant_of_key(key, self._tenant_of), self._ttl)

    def __delitem__(self, key: Any) -> None:
        if take(self._store, key) is None:
            raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return self._store.peek(key) is not None
