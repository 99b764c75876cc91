"""Django's cache API, over either cache."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from time import monotonic
from typing import Any, Final, TypeAlias

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache

from .. import NoRoomError
from ._checks import settings_error, warn_once
from ._settings import read
from ._storage import storage_for
from ._tenants import tenant_finder

Key: TypeAlias = tuple[Hashable, str]

_PAGE_KEYS: Final = "views.decorators.cache."  # how the keys of cache_page and the cache middleware begin
_ABSENT: Final = object()


class _HoldOff:
    """Spares a server that refuses stores, as a full one does, from a caller that keeps trying.

    To create a session, Django tries `has_key` and `add` with up to 10,000 keys, and does not pause.
    """

    REFUSALS: Final = 10  # in quick succession
    SECONDS: Final = 0.25

    def __init__(self) -> None:
        self._refusals, self._last = 0, 0.0

    def note_refusal(self) -> None:
        now = monotonic()
        self._refusals = self._refusals + 1 if now < self._last + 2 * self.SECONDS else 1
        self._last = now

    def is_on(self) -> bool:
        return self._refusals >= self.REFUSALS and monotonic() < self._last + self.SECONDS


class ReservedCacheBackend(BaseCache):
    """A Django cache in which each tenant has its own keys and its own reserve.

    It remembers no tenant, since Django may hand one back end to many requests.
    """

    def __init__(self, location: str, params: dict[str, Any]) -> None:
        options = params.get("OPTIONS", {})
        try:
            configuration = read(location, options)
            self._tenant = tenant_finder(options.get("TENANT"))
            self._storage = storage_for(configuration)
            super().__init__(params)
        except (ImportError, TypeError, ValueError, OverflowError) as error:
            raise settings_error(location, params, error) from error
        self._hold_off = _HoldOff()
        warn_once(location, params, configuration)

    @property
    def cache(self) -> Any:
        """The `ReservedCache` or `RedisReservedCache` underneath, for its statistics and settings."""
        return self._storage.cache

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        full_key = self._key(key, version)
        if _is_page(key):
            self._storage.page_reader.set(full_key[0])
        try:
            stored = self.cache.get(full_key, _ABSENT)
        except self._storage.outages:
            return default
        return default if stored is _ABSENT else self._storage.loads(stored)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        (asked, pairs), storage = itertools.tee(self._keys(keys, version)), self._storage
        try:
            found = self.cache.get_many(full_key for _, full_key in asked)
        except storage.outages:
            found = {}
        values = {}
        for key, full_key in pairs:
            if _is_page(key):
                storage.page_reader.set(full_key[0])
            if full_key in found:
                values[key] = storage.loads(found[full_key])
        return values

    def has_key(self, key: Any, version: int | None = None) -> bool:
        full_key = self._key(key, version)
        try:
            return not self._hold_off.is_on() and full_key in self.cache
        except self._storage.outages:
            return False

    def set(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> None:
        full_key = self._key(key, version)
        if self._may_store(key, full_key):
            try:
                self.cache.set(full_key, self._storage.dumps(value), ttl=self._ttl(timeout), tags=tags)
            except self._storage.refusals:
                self._remove_outdated([full_key])

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        pairs, storage = list(self._keys(data, version)), self._storage
        values = {
            full_key: storage.dumps(value)
            for (key, full_key), (_, value) in zip(pairs, data.items(), strict=True)
            if self._may_store(key, full_key)
        }
        try:
            refused = self.cache.set_many(values, ttl=self._ttl(timeout))
        except storage.outages:  # there is no telling which were stored
            refused = list(values)
        self._remove_outdated(refused)
        stored = values.keys() - refused
        return [key for key, full_key in pairs if full_key not in stored]

    def add(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> bool:
        full_key, stored = self._key(key, version), self._storage.dumps(value)
        if self._hold_off.is_on():
            return False
        try:
            return bool(self.cache.add(full_key, stored, ttl=self._ttl(timeout), tags=tags))
        except NoRoomError:
            return False
        except self._storage.outages:
            if self._storage.is_up():
                self._hold_off.note_refusal()
            return False

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        full_key = self._key(key, version)
        try:
            return bool(self.cache.touch(full_key, ttl=self._ttl(timeout)))
        except self._storage.outages:
            return False

    def ttl(self, key: Any, version: int | None = None) -> int | None:
        """Return the whole seconds that a key has left, None if it never expires, and 0 if it is missing."""
        full_key = self._key(key, version)
        try:
            left: float | None = self.cache._seconds_left(full_key)
        except self._storage.outages:
            return 0
        return 0 if left is None else None if left == math.inf else max(round(left), 1)

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        full_key, storage = self._key(key, version), self._storage
        try:
            stored = self.cache.modify(full_key, lambda old: storage.dumps(storage.loads(old) + delta))
        except KeyError:
            raise ValueError(f"Key '{key}' not found") from None
        except storage.outages as error:
            raise ValueError(f"Key '{key}' not found, because the cache cannot use Redis") from error
        return storage.loads(stored)

    def delete(self, key: Any, version: int | None = None) -> bool:
        full_key = self._key(key, version)
        try:
            del self.cache[full_key]
        except KeyError:
            return False
        return True

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self.cache.delete_many(full_key for _, full_key in self._keys(keys, version))

    def clear(self) -> None:
        """Remove every tenant's entries."""
        self.cache.clear()

    def clear_tenant(self) -> None:
        """Remove the current tenant's entries."""
        self.cache.for_tenant(self._tenant()).clear()

    def invalidate_tag(self, tag: str) -> int:
        """Remove the current tenant's entries that have the tag, and return their number."""
        return int(self.cache.for_tenant(self._tenant()).invalidate_tag(tag))

    # Like Django's own, these run in the request's thread, where a tenant may be kept or need the database.
    # Django's would make `aincr` a get and a set, and lose what `set_many` returns.

    async def aset(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> None:
        await sync_to_async(self.set)(key, value, timeout, version, tags=tags)

    async def aadd(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] = (),
    ) -> bool:
        return await sync_to_async(self.add)(key, value, timeout, version, tags=tags)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await sync_to_async(self.get_many)(keys, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await sync_to_async(self.delete_many)(keys, version)

    async def ahas_key(self, key: Any, version: int | None = None) -> bool:
        return await sync_to_async(self.has_key)(key, version)

    async def attl(self, key: Any, version: int | None = None) -> int | None:
        return await sync_to_async(self.ttl)(key, version)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        return await sync_to_async(self.incr)(key, delta, version)

    async def aclear_tenant(self) -> None:
        await sync_to_async(self.clear_tenant)()

    async def ainvalidate_tag(self, tag: str) -> int:
        return await sync_to_async(self.invalidate_tag)(tag)

    def _key(self, key: Any, version: int | None) -> Key:
        return self._tenant(), self.make_and_validate_key(key, version=version)

    def _keys(self, keys: Iterable[Any], version: int | None) -> Iterator[tuple[Any, Key]]:
        """Each key, and the cache's for it. They are not listed, so that the cache can refuse too many."""
        tenant = None
        for key in keys:
            if tenant is None:
                tenant = self._tenant()
            yield key, (tenant, self.make_and_validate_key(key, version=version))

    def _ttl(self, timeout: Any) -> Any:
        if timeout is DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        # Django's Redis back end takes whatever `int` does, such as "60", a Decimal or False.
        is_number = hasattr(timeout, "__float__") or isinstance(timeout, str | bytes)
        return max(float(timeout), 0) if is_number else timeout

    def _may_store(self, key: Any, full_key: Key) -> bool:
        if _is_page(key) and self._storage.page_reader.get(full_key[0]) != full_key[0]:
            # Django stores a page on the way out, when the tenant may have gone back to a default.
            warnings.warn(
                "a page was not cached, because the tenant changed between its lookup and its store. "
                "In MIDDLEWARE, whatever sets the tenant must come before UpdateCacheMiddleware",
                stacklevel=1,
            )
            return False
        return True

    def _remove_outdated(self, refused: list[Key]) -> None:
        """If the cache is up but had no room, the values that these were to replace are out of date."""
        if refused and self._storage.is_up():
            with contextlib.suppress(*self._storage.outages):
                self.cache.delete_many(refused)


def _is_page(key: object) -> bool:
    return isinstance(key, str) and key.startswith(_PAGE_KEYS)
