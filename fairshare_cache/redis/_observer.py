"""Looking at a cache, or removing it, by its name alone."""

from collections.abc import Callable
from typing import Any, TypeVar

from .._core.backend import Steps
from .._core.stats import Stats
from .._loading.steps import run_async
from . import _statistics
from ._changes import own_changes
from ._driver import AsyncDriver, SyncDriver
from ._health import HealthReport
from ._layout import LayoutError, Placement
from ._scripts import request

T = TypeVar("T")


class _Shards:
    """A cache as it was found, for one reading."""

    def __init__(self, layout: Placement) -> None:
        self._layout = layout
        self.shards = range(layout.shards)

    def report(self, shard: int, *subject: bytes) -> Steps[Any]:
        reply = yield request("observe", self._layout, shard, *subject)
        return None if reply[0] == b"empty" else reply


class _ObserverBase:
    _driver: SyncDriver | AsyncDriver

    def __init__(self, name: str, driver: Any) -> None:
        self.name = name
        self._driver = driver
        self._layout = Placement(name, 1)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.name!r}>"

    def health(self) -> HealthReport:
        """Return what this process has seen of the server, without asking it."""
        return self._driver.health.report()

    def _reading(self, read: Callable[[_Shards], Steps[T]]) -> Steps[T]:
        """The shards are counted at each reading, since the name may have been dropped and used again."""
        label, self._layout = yield from _find(self._layout)
        if not label:
            raise LookupError(f"the server has no cache called {self.name!r}")
        self._layout.check(label)
        return (yield from read(_Shards(self._layout)))


class RedisObserver(_ObserverBase):
    """The statistics of an existing cache. Make one with `RedisReservedCache.observe`.

    It changes nothing, so expired entries count as held until a worker drops them.
    """

    _driver: SyncDriver

    def stats(self) -> Stats:
        """Return the statistics of the whole cache. Raise `LookupError` if there is no such cache."""
        return self._driver.run(self._reading(_statistics.totals))

    def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and those that left lately."""
        return self._driver.run(self._reading(_statistics.by_tenant))

    def close(self) -> None:
        """Close the connections that the observer opened."""
        self._driver.close()


class AsyncRedisObserver(_ObserverBase):
    """`RedisObserver` over `redis.asyncio`. Make one with `AsyncRedisReservedCache.observe`."""

    async def stats(self) -> Stats:
        """Return the statistics of the whole cache. Raise `LookupError` if there is no such cache."""
        return await run_async(self._reading(_statistics.totals), self._driver)

    async def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and those that left lately."""
        return await run_async(self._reading(_statistics.by_tenant), self._driver)


def dropping(name: str) -> Steps[bool]:
    label, layout = yield from _find(Placement(name, 1))
    if not label:
        return False
    # The first goes last: it says how many there are, so a drop that fails can be repeated.
    for shard in reversed(range(layout.shards)):
        try:
            yield request("drop", layout, shard)
        finally:
            own_changes(name).note(shard)
    return True


def _find(guess: Placement) -> Steps[tuple[bytes, Placement]]:
    """Return the first shard's label, which is empty if there is none, and the shards that it tells of."""
    label = yield request("label", guess, 0)
    if not label:
        return label, guess
    count = label.partition(b"/")[2]
    if not count.isdigit():
        raise LayoutError(f"the cache {guess.name!r} has keys that hold something else. Nothing was changed")
    return label, guess if int(count) == guess.shards else Placement(guess.name, int(count))
