"""Everything that we do to a redis-py client besides sending it commands, and why.

Commands go through `execute_command` and a stock pool, where tracing sees them. Around that:

- A timeout, because redis-py's defaults wait for a hung server for a minute or for ever. A coroutine can be
  cancelled, but a blocking call cannot, so a synchronous cache gets a second pool with shorter timeouts.
- A queue in front of the pool. A full pool either raises, or lets each waiter time out in turn.
- Dropping the idle connections when an outage begins. They may be dead too, or lead to a demoted server.
"""

import asyncio
import contextlib
import inspect
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Final

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

from .._mapping import UNSET
from ._health import LONGEST_PROBE

DEFAULT_TIMEOUT: Final = 1.0
MOST_THREADS: Final = 100  # in flight at once; redis-py's own default since it has had one
MOST_TASKS: Final = 32
GRACE_SECONDS: Final = 0.05
FAULTS: Final = (redis.RedisError, RedisClusterException, OSError)

_RAW: Final = {"NEVER_DECODE": True}  # replies stay bytes even if the client has decode_responses=True
# What a pool adds for maintenance notices and client-side caching refers back to that pool.
_POOLS_OWN: Final = ("orig_", "maint_notifications_pool", "maintenance_", "cache")
_PLAIN_POOLS: Final = (
    redis.ConnectionPool,
    redis.BlockingConnectionPool,
    redis.asyncio.ConnectionPool,
    redis.asyncio.BlockingConnectionPool,
)
_LOOKALIKES: Final = {
    "fakeredis": "its Lua lacks struct and cmsgpack. Test with a ReservedCache, or with a real server",
    "valkey": "its errors are not redis-py's. Use a redis-py client, which works with Valkey servers too",
}


class Connections(ABC):
    """The methods of the synchronous kind block and never suspend, so that one driver can await both."""

    def __init__(self, client: Any, timeout: float | None) -> None:
        self._client = client
        self._pool: Any = getattr(client, "connection_pool", None)
        self.is_cluster = isinstance(client, redis.RedisCluster | redis.asyncio.RedisCluster)
        # Sentinel and cluster clients have their own ways to find a server that has moved.
        self.is_direct = timeout is not None and type(self._pool) in _PLAIN_POOLS
        options = getattr(self._pool, "connection_kwargs", {})
        self.address: Hashable = *map(options.get, ("host", "port", "path")), options.get("db") or 0

    @abstractmethod
    async def take_turn(self, *, is_probe: bool) -> Callable[[], object]:
        """Wait until a connection is free. Return the function that gives the turn back."""

    @abstractmethod
    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any: ...

    @abstractmethod
    async def drop_idle(self, key: bytes) -> None:
        """Close the idle connections to the server that has this key.

        Call it sparingly: an async pool closes them a moment later, even one that is in use by then.
        """

    def _node_of(self, key: bytes) -> Any:
        with contextlib.suppress(RedisClusterException):  # the client has no map yet
            return self._client.get_node_from_key(key)


class _SecondPool:
    """Like a client's pool and within the same bound, but with a timeout and no back-off."""

    def __init__(self, pool: Any, timeout: float) -> None:
        options = {
            option: value
            for option, value in pool.connection_kwargs.items()
            if not option.startswith(_POOLS_OWN)
        }
        for option in "socket_timeout", "socket_connect_timeout":
            options[option] = min(timeout, options.get(option) or timeout)
        options["retry"] = Retry(NoBackoff(), 0)
        self._bound = min(pool.max_connections, MOST_THREADS)
        self._turns: dict[int, threading.Semaphore] = {}
        self.client = redis.Redis(
            connection_pool=redis.ConnectionPool(pool.connection_class, self._bound, **options)
        )

    def turns(self) -> threading.Semaphore:
        """Each process has its own: after a fork, the parent's threads would never give theirs back."""
        process = os.getpid()
        return self._turns.get(process) or self._turns.setdefault(process, threading.Semaphore(self._bound))


# Shared, so that the bound holds however many caches use a client.
_second_pools: weakref.WeakValueDictionary[Hashable, _SecondPool] = weakref.WeakValueDictionary()


class SyncConnections(Connections):
    def __init__(self, client: Any, timeout: float | None) -> None:
        _refuse_lookalikes(client)
        if not hasattr(client, "execute_command") or inspect.iscoroutinefunction(client.execute_command):
            raise TypeError(
                f"client must be a redis.Redis or a redis.RedisCluster, not a {_describe(client)}. "
                "For redis.asyncio, use AsyncRedisReservedCache"
            )
        super().__init__(client, timeout)
        self._second = None
        if timeout is not None and self.is_direct:
            key = self._pool, DEFAULT_TIMEOUT if timeout is UNSET else timeout
            self._second = _second_pools.get(key) or _second_pools.setdefault(key, _SecondPool(*key))
            self._client = self._second.client
            self._pool = self._client.connection_pool
        elif timeout is not None and timeout is not UNSET:
            raise TypeError(
                "timeout cannot be applied to a synchronous cluster, Sentinel or custom client: "
                "set socket_timeout and socket_connect_timeout on the client instead"
            )

    async def take_turn(self, *, is_probe: bool) -> Callable[[], object]:
        if self._second is None:
            return lambda: None
        turns = self._second.turns()
        turns.acquire()
        return turns.release

    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any:
        return self._client.execute_command(*command, **_RAW)

    async def drop_idle(self, key: bytes) -> None:
        pool = self._pool
        if self.is_cluster and (node := self._node_of(key)) and node.redis_connection:
            pool = node.redis_connection.connection_pool
        # A blocking pool could close a connection that another thread has just taken.
        if isinstance(pool, redis.ConnectionPool) and not isinstance(pool, redis.BlockingConnectionPool):
            pool.disconnect(inuse_connections=False)

    def close(self) -> None:
        if self._second is not None:
            self._pool.disconnect(inuse_connections=False)


class _Lane:
    """A client's place on the event loop that is using it."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.turns = asyncio.Semaphore(0)


_lanes: weakref.WeakKeyDictionary[Any, _Lane] = weakref.WeakKeyDictionary()


class AsyncConnections(Connections):
    def __init__(self, client: Any, timeout: float | None) -> None:
        _refuse_lookalikes(client)
        if not inspect.iscoroutinefunction(getattr(client, "execute_command", None)):
            raise TypeError(
                f"client must be a redis.asyncio.Redis or RedisCluster, not a {_describe(client)}. "
                "For a synchronous client, use RedisReservedCache"
            )
        super().__init__(client, timeout)
        self._timeout = DEFAULT_TIMEOUT if timeout is UNSET else timeout
        # Sentinel and cluster clients look for a new primary only after a timeout of their own.
        self._probe_timeout = self._timeout if self.is_direct else LONGEST_PROBE

    async def take_turn(self, *, is_probe: bool) -> Callable[[], object]:
        turns = (await self._lane()).turns
        if is_probe:  # it may last long, and must not hold up the requests to a cluster's other nodes
            return lambda: None
        await turns.acquire()
        return turns.release

    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any:
        seconds = self._probe_timeout if is_probe else self._timeout
        if seconds is None:
            return await self._client.execute_command(*command, **_RAW)
        async with asyncio.timeout(None) as deadline:
            timer = asyncio.get_running_loop().call_later(seconds, _end_soon, deadline)
            try:
                return await self._client.execute_command(*command, **_RAW)
            finally:
                timer.cancel()

    async def drop_idle(self, key: bytes) -> None:
        with contextlib.suppress(*FAULTS):
            async with asyncio.timeout(GRACE_SECONDS):  # they are closed at once, but TLS awaits a farewell
                if isinstance(self._pool, redis.asyncio.ConnectionPool):
                    await self._pool.disconnect(inuse_connections=False)
                # Older cluster clients lack this, and close all their connections after a fault.
                elif self.is_cluster and hasattr(node := self._node_of(key), "disconnect_free_connections"):
                    await node.disconnect_free_connections()

    async def _lane(self) -> _Lane:
        """Connections belong to the loop that opened them, so drop those of one that has stopped."""
        last, loop, pool = _lanes.get(self._client), asyncio.get_running_loop(), self._pool
        if last is not None and last.loop is loop:
            return last
        if last is not None and last.loop.is_running():
            raise RuntimeError("a redis.asyncio client serves one event loop at a time; give each its own")
        _lanes[self._client] = lane = _Lane(loop)
        try:
            if last is not None:
                with contextlib.suppress(RuntimeError, *FAULTS):  # closing them needs the old loop too
                    await (
                        self._client.aclose() if pool is None else pool.disconnect(inuse_connections=False)
                    )
        finally:
            # Half the pool is left to the application's own commands.
            allowed = getattr(pool, "max_connections", 2 * MOST_TASKS) // 2
            for _ in range(max(1, min(allowed, MOST_TASKS))):
                lane.turns.release()
        return lane


def _end_soon(deadline: asyncio.Timeout) -> None:
    """If it was the event loop that was held up, the reply is waiting. Give it time to be read."""
    deadline.reschedule(asyncio.get_running_loop().time() + GRACE_SECONDS)


def _refuse_lookalikes(client: object) -> None:
    connection = getattr(getattr(client, "connection_pool", None), "connection_class", object)
    for kind in *type(client).__mro__, connection:
        library = kind.__module__.partition(".")[0]
        if library in _LOOKALIKES:
            raise TypeError(f"A {library} client cannot be used: {_LOOKALIKES[library]}")


def _describe(client: object) -> str:
    return f"{type(client).__module__}.{type(client).__qualname__}".removeprefix("builtins.")
