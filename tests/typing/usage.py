"""Checked by mypy and pyright, never run. Both fail on an ignore that hides no error."""

from contextlib import AsyncExitStack, nullcontext
from contextvars import ContextVar
from datetime import timedelta
from typing import assert_type

import cachetools

from fairshare_cache import (
    BusyError,
    CachedFunction,
    CacheInfo,
    FairSemaphore,
    ReservedCache,
    SlotStats,
    Stats,
    reserved_cache,
)
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache

org: ContextVar[str] = ContextVar("org")
cache = ReservedCache[tuple[str, int], bytes](100, len, reserves={"acme": 10, "globex": "5%"})
base: cachetools.Cache[tuple[str, int], bytes] = cache
cache.configure_tenant("acme", reserve="5%", limit=None)
untyped = ReservedCache(100)
in_bytes = ReservedCache[str, object](2**20, "bytes")


@reserved_cache
def bare(number: int) -> str:
    return str(number)


@reserved_cache(maxsize=None, getsizeof="bytes", tenant="org_id", ttl=timedelta(minutes=5))
def load(org_id: str, user: int, *, fresh: bool = False) -> bytes:
    return b""


@reserved_cache(tenant=org, cache=cache)
async def fetch(user: int) -> list[str]:
    return []


@reserved_cache(tenant="org_id", batch="ids", max_loads=4)
def load_many(org_id: str, ids: list[int]) -> dict[int, str]:
    return {}


@reserved_cache
def anything(*args: int, **kwargs: str) -> int:
    return 0


class Service:
    @reserved_cache
    def bare_method(self) -> int:
        return 0

    @reserved_cache(tenant=org.get)
    def method(self, user: int) -> float:
        return 0.0

    @reserved_cache(cache=cache.for_tenant(org))
    async def async_method(self, user: int) -> float:
        return 0.0

    @classmethod
    @reserved_cache(10)
    def class_method(cls, user: int) -> float:
        return 0.0

    @staticmethod
    @reserved_cache()
    def static_method(user: int) -> float:
        return 0.0


async def use(service: Service) -> None:
    assert_type(cache["acme", 1], bytes)
    assert_type(cache.get(("acme", 1)), bytes | None)
    assert_type(cache.get(("acme", 1), 0), bytes | int)
    assert_type(cache.pop(("acme", 1)), bytes)
    assert_type(cache.for_tenant("acme")[1], bytes)
    assert_type(cache.for_tenant("acme").get(1), bytes | None)
    assert_type(cache.stats(), Stats)
    assert_type(cache.get_many([("acme", 1)]), dict[tuple[str, int], bytes])
    assert_type(cache.set_many({("acme", 1): b""}, ttl=5), list[tuple[str, int]])
    assert_type(cache.for_tenant("acme").delete_many([1]), int)

    assert_type(load_many("acme", [1]), dict[int, str])
    assert_type(bare(1), str)
    assert_type(anything(), int)
    assert_type(service.bare_method(), int)
    assert_type(load("acme", user=1, fresh=True), bytes)
    assert_type(load.cache_info(), CacheInfo)
    assert_type(await fetch(1), list[str])
    assert_type(await fetch.cache_ainvalidate(1), bool)
    await fetch.cache_aclear(tenant="acme")
    named: CachedFunction[[int], str] = bare
    named.cache_clear()

    assert_type(service.method(1), float)
    assert_type(Service.method(service, 1), float)
    assert_type(await service.async_method(1), float)
    assert_type(Service.class_method(1), float)
    assert_type(service.class_method(1), float)
    assert_type(Service.static_method(1), float)
    assert_type(service.static_method(1), float)
    service.method.cache_invalidate(1)


@reserved_cache(
    cache=cache.for_tenant(org),
    tags=["orders"],
    version=2,
    refresh_after=timedelta(minutes=1),
    background=True,
    background_context=lambda: nullcontext(org.get()),
    takeover_after=None,
    check_results=False,
)
def refreshed(order: int) -> str:
    return str(order)


@reserved_cache(refresh_after=60, background=True, background_context=AsyncExitStack)
async def refreshed_async() -> None: ...


database = FairSemaphore(
    10, reserves={"acme": 2, 7: "10%"}, default_limit="50%", timeout=timedelta(seconds=1)
)


@reserved_cache(tenant=org, max_loads=database)
def limited(order: int) -> str:
    with database.slot(org):  # which swallows no exception, so the function always returns
        return str(order)


async def use_slots() -> int:
    assert_type(limited.semaphore, FairSemaphore | None)
    assert_type(database.stats(), SlotStats)
    assert_type(database.tenant_stats()["acme"].wait_seconds, float)
    try:
        async with database.slot("acme"):
            return reserved_cache(max_loads=3)(bare).cache_info().hits
    except BusyError as error:
        return hash(error.tenant)


async def change_plan(
    shared: RedisReservedCache[str, int], awaited: AsyncRedisReservedCache[str, int]
) -> None:
    shared.configure_tenant(org, reserve="5%", limit=None)
    await awaited.configure_tenant("acme", limit=10)
    shared.configure_tenant("acme", 10)  # type: ignore
    await awaited.configure_tenant("acme", reserve=[10])  # type: ignore


async def misuse(service: Service) -> None:
    FairSemaphore("10")  # type: ignore
    FairSemaphore(10, timeout="1s")  # type: ignore
    database.slot(["acme"])  # type: ignore
    reserved_cache(max_loads="10")  # type: ignore
    load("acme")  # type: ignore
    load("acme", "1")  # type: ignore
    load.cache_invalidate("acme")  # type: ignore
    await load.cache_aclear()  # type: ignore
    await fetch()  # type: ignore
    service.method("1")  # type: ignore
    load_many("acme", 1)  # type: ignore
    Service.class_method()  # type: ignore
    cache["acme", 1] = "text"  # type: ignore
    cache.set_many({("acme", 1): "text"})  # type: ignore
    reserved_cache(tenant=42)  # type: ignore
    reserved_cache(cache={})  # type: ignore
    reserved_cache(refresh_after="1m")  # type: ignore
    reserved_cache(background_context=nullcontext())  # type: ignore
    reserved_cache(background_context=org.get)  # type: ignore
    reserved_cache(max_size=10)  # type: ignore
    ReservedCache(10, rounding="slow")  # type: ignore
