"""Everything that we do to a redis-py client besides sending it commands, and why.

Commands go through `execute_command` and a stock pool, where tracing sees them. Around that:

- A timeout, because redis-py's defaults wait for a hung server for a minute or for ever. A coroutine can be
  cancelled, but a blocking call cannot, so a synchronous cache gets a second pool with shorter timeouts.
- A queue in front of the pool, in which tenants take turns. A full pool either raises, or lets each waiter
  time out in turn.
- Threads of our own for tasks that use a synchronous client, since a tenant's work can fill the loop's.
- Never using a connection again after an interrupt. redis-py may put it back with a reply still to come.
- Dropping the idle connections when an outage begins. They may be dead too, or lead to a demoted server.
"""

import asyncio
import contextlib
import contextvars
import functools
import inspect
import math
import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from traceback import walk_tb
from typing import Any, Final

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

from .._core.backend import Steps
from .._core.errors import is_from_signal_handler
from .._core.mapping import UNSET
from .._loading.slots import Request as Turn
from .._loading.slots import Slots
from .._loading.steps import UNKNOWN_LOOP, is_asyncio, run, run_async, running_loop, signal_for
from ._health import LONGEST_PROBE, NotTriedError, logger

DEFAULT_TIMEOUT: Final = 1.0
MOST_THREADS: Final = 100  # in flight at once; redis-py's own default since it has had one
MOST_TASKS: Final = 32
TIMEOUTS_IN_A_TURN: Final = 5  # to connect, to greet and to be answered, with some to spare
SECONDS_BETWEEN_LOOKS: Final = 0.5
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
_PROVIDERS_METHODS: Final = ("get_credentials", "get_credentials_async")
_GREENLET_LIBRARIES: Final = ("gevent", "greenlet", "eventlet")
_LOOKALIKES: Final = {
    "fakeredis": "its Lua lacks struct and cmsgpack. Test with a ReservedCache, or with a real server",
    "valkey": "its errors are not redis-py's. Use a redis-py client, which works with Valkey servers too",
}


class StuckQueueError(NotTriedError):
    """No turn has ended for far longer than a request may take."""


class _Queue:
    """Turns by the rule of `FairSemaphore`. None is ever entered, so none is nested or lent.

    Keeping count would add a twentieth to a hit. So, of several places, one goes to whoever finds it free.
    """

    def __init__(self, bound: int) -> None:
        self._slots = Slots(max(1, bound - 1))
        self._walk_ins: list[object] = [] if bound > 1 else [None]  # the first of them has that place
        self._ended = 0  # only whether it changes matters

    async def in_turn(
        self, tenant: bytes, loop: Any, patience: float, work: Callable[[], Awaitable[Any]]
    ) -> Any:
        """Without a loop it blocks, even on a loop's thread: only running threads then hold the turns."""
        walk_ins = self._walk_ins
        try:
            walk_ins.append(work)
            if walk_ins[0] is work:
                return await work()
        finally:
            walk_ins.remove(work)  # not in a method: a signal can raise as a function starts
        slots = self._slots
        turn = Turn(slots, tenant, loop, _always)
        try:
            if not slots.change(Slots.take, turn):
                if loop is None:
                    run(self._wait(turn, patience))
                else:
                    await run_async(self._wait(turn, patience))
            return await work()
        finally:
            turn.left = True  # first, for the same reason
            self._ended += turn.is_held
            slots.change(Slots.retire, turn)

    def _wait(self, turn: Turn, patience: float) -> Steps[None]:
        """A long queue that moves is no fault. An interrupt can lose a wake-up, so waiters also look."""
        turn.signal = signal = signal_for(turn.loop)
        signal.timeout = min(SECONDS_BETWEEN_LOOKS, patience / 2)
        ended, waited = self._ended, 0.0  # not by the clock, which runs on while the process stands still
        while not self._slots.change(Slots.queue, turn):
            if ended != self._ended:
                ended, waited = self._ended, 0.0
            elif waited >= patience:
                raise StuckQueueError(
                    f"no connection has come free for {patience:g} seconds. A credential provider may "
                    "be stuck, or a signal handler may be using the cache in the middle of another call"
                )
            yield signal
            waited += signal.timeout


class Connections(ABC):
    """The methods of the synchronous kind block and never suspend, so that one driver can await both."""

    def __init__(self, client: Any, timeout: float | None) -> None:
        self._client = client
        self._pool: Any = getattr(client, "connection_pool", None)
        self.is_cluster = isinstance(client, redis.RedisCluster | redis.asyncio.RedisCluster)
        # Sentinel and cluster clients have their own ways to find a server that has moved.
        self.is_direct = timeout is not None and type(self._pool) in _PLAIN_POOLS
        options = getattr(self._pool, "connection_kwargs", {})
        self.address: tuple[Hashable, ...] = (
            *map(options.get, ("host", "port", "path")),
            options.get("db") or 0,
        )
        self._timeout = DEFAULT_TIMEOUT if timeout is UNSET else timeout
        self._patience = TIMEOUTS_IN_A_TURN * (self._timeout or math.inf)

    @abstractmethod
    def in_turn(self, tenant: bytes, work: Callable[[], Awaitable[Any]], is_probe: bool) -> Awaitable[Any]:
        """Do the work once a connection is free, and it is the tenant's turn."""

    @abstractmethod
    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any: ...

    @abstractmethod
    async def drop_idle(self, key: bytes) -> None:
        """Close the idle connections to the server that has this key.

        Call it sparingly: an async pool closes them a moment later, even one that is in use by then.
        """

    def _most_tasks(self) -> int:
        """A cluster's `max_connections` is each node's, and every request may be for one node."""
        most = getattr(self._pool, "max_connections", None)
        if self.is_cluster:
            most = self._client.get_connection_kwargs().get("max_connections")
        return min(_half_of(most), MOST_TASKS) if most else MOST_TASKS

    def _node_of(self, key: bytes) -> Any:
        with contextlib.suppress(RedisClusterException):  # the client has no map yet
            return self._client.get_node_from_key(key)


class _NoListeners:
    """redis-py's own only renews streamed credentials, and swallows a time limit that fires in it."""

    def dispatch(self, event: object) -> None:
        pass


class _SecondPool:
    """Like a client's pool and within the same bound, but with a timeout and no back-off.

    Each connection has a client and a pool to itself, so that whatever an interrupt leaves half done in
    them can be thrown away. It is kept only once its reply has been read.
    """

    def __init__(self, pool: Any, timeout: float) -> None:
        options = {
            option: value
            for option, value in pool.connection_kwargs.items()
            if not option.startswith(_POOLS_OWN)
        }
        for option in "socket_timeout", "socket_connect_timeout":
            options[option] = min(timeout, options.get(option) or timeout)
        options["retry"] = Retry(NoBackoff(), 0)
        if notices := sys.modules.get("redis.maint_notifications"):  # a pool records only that they are on
            options.setdefault("maint_notifications_config", notices.MaintNotificationsConfig(enabled=False))
        if "redis.event" in sys.modules:
            options.setdefault("event_dispatcher", _NoListeners())
        self._new_pool = functools.partial(redis.ConnectionPool, pool.connection_class, **options)
        self._idle: list[Any] = []  # after a fork, each one's pool sees to a new connection

    def execute_command(self, *command: str | bytes, **options: Any) -> Any:
        client, is_clean = self._take() or redis.Redis(connection_pool=self._new_pool()), False
        try:
            reply = client.execute_command(*command, **options)
            is_clean = True
            return reply
        except redis.ResponseError:
            is_clean = True
            raise
        except redis.ConnectionError:  # kept, since an interpreter that is ending could not make another
            client.connection_pool.disconnect()
            is_clean = True
            raise
        finally:
            if is_clean:
                self._idle.append(client)
            else:
                client.connection_pool.disconnect()

    def drop_idle(self) -> None:
        closed = []
        while client := self._take():
            client.connection_pool.disconnect()
            closed.append(client)
        self._idle += closed

    def _take(self) -> Any:
        try:
            return self._idle.pop()
        except IndexError:
            return None


class _Gate:
    """A synchronous client's queue, and its second pool if it can have one."""

    def __init__(self, pool: Any, timeout: float) -> None:
        # Such a provider renews the credentials of one pool, and would leave the client's for ours.
        is_streaming = hasattr(pool.connection_kwargs.get("credential_provider"), "on_next")
        self.second = None if is_streaming else _SecondPool(pool, timeout)
        bound = _half_of(pool.max_connections) if is_streaming else pool.max_connections
        self.queue = _Queue(min(bound, MOST_THREADS))
        if is_streaming and (pool.connection_kwargs.get("socket_timeout") or math.inf) > timeout:
            logger.warning(
                "The cache's timeout of %g seconds cannot be applied to a client with streaming credentials. "
                "Set socket_timeout and socket_connect_timeout on the client instead",
                timeout,
            )


class _Threads:
    """Those that send one event loop's requests over a synchronous client. Tasks take turns at them too."""

    def __init__(self, loop: Any, bound: int) -> None:
        self.queue = _Queue(bound)
        self._executor = self._limiter = None
        if is_asyncio(loop):
            self._executor = ThreadPoolExecutor(bound, "fairshare-cache requests")
        else:
            self._limiter = sys.modules["trio"].CapacityLimiter(bound)

    def run(self, loop: Any, work: Callable[[], Any]) -> Any:
        if self._executor is None:
            return sys.modules["trio"].to_thread.run_sync(work, limiter=self._limiter)
        return loop.run_in_executor(self._executor, contextvars.copy_context().run, work)


# Shared, so that the bound holds however many caches use a client.
_gates: weakref.WeakValueDictionary[Hashable, _Gate] = weakref.WeakValueDictionary()
# For each client and loop, so that a loop that is held up holds up no other.
_threads: weakref.WeakKeyDictionary[Any, weakref.WeakKeyDictionary[Any, _Threads]] = (
    weakref.WeakKeyDictionary()
)


class SyncConnections(Connections):
    def __init__(self, client: Any, timeout: float | None) -> None:
        _refuse_lookalikes(client)
        if not hasattr(client, "execute_command") or inspect.iscoroutinefunction(client.execute_command):
            raise TypeError(
                f"client must be a redis.Redis or a redis.RedisCluster, not a {_describe(client)}. "
                "For redis.asyncio, use AsyncRedisReservedCache"
            )
        super().__init__(client, timeout)
        self._gate = self._second = None
        self._threads = _threads.setdefault(client, weakref.WeakKeyDictionary())
        if self._timeout is not None and self.is_direct:
            key = self._pool, self._timeout
            self._gate = _gates.get(key) or _gates.setdefault(key, _Gate(*key))
            self._second = self._gate.second
        elif timeout is not None and timeout is not UNSET:
            raise TypeError(
                "timeout cannot be applied to a synchronous cluster, Sentinel or custom client: "
                "set socket_timeout and socket_connect_timeout on the client instead"
            )

    def in_turn(self, tenant: bytes, work: Callable[[], Awaitable[Any]], is_probe: bool) -> Awaitable[Any]:
        return work() if self._gate is None else self._gate.queue.in_turn(tenant, None, self._patience, work)

    def in_thread(self, tenant: bytes, work: Callable[[], Any]) -> Awaitable[Any]:
        """Do blocking work for a task, once a thread is free, and it is the tenant's turn."""
        if (loop := running_loop()) is UNKNOWN_LOOP:
            loop = asyncio.get_running_loop()
        if (threads := self._threads.get(loop)) is None:
            threads = self._threads[loop] = _Threads(loop, self._most_tasks())
        patience = math.inf if self._gate is None else self._patience
        return threads.queue.in_turn(tenant, loop, patience, lambda: threads.run(loop, work))

    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any:
        callers_own = sys.exception()
        try:
            return (self._second or self._client).execute_command(*command, **_RAW)
        except BaseException as error:
            interrupt = interrupt_behind(error, callers_own)
            if self._second is None and _may_leave_a_reply(interrupt or error):
                await self.drop_idle(_key_in(command))
            if (instead := interrupt or _providers_fault(error)) is None:
                raise
        raise instead

    async def drop_idle(self, key: bytes) -> None:
        if self._second is not None:
            self._second.drop_idle()
            return
        pool = self._pool
        if self.is_cluster and (node := self._node_of(key)) and node.redis_connection:
            pool = node.redis_connection.connection_pool
        # A blocking pool could close a connection that another thread has just taken.
        if isinstance(pool, redis.ConnectionPool) and not isinstance(pool, redis.BlockingConnectionPool):
            pool.disconnect(inuse_connections=False)

    def close(self) -> None:
        if self._second is not None:
            self._second.drop_idle()


class _Lane:
    """A client's place on the event loop that is using it."""

    def __init__(self, loop: asyncio.AbstractEventLoop, bound: int) -> None:
        self.loop = loop
        self.queue = _Queue(bound)
        self.is_ready = asyncio.Event()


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
        # Sentinel and cluster clients look for a new primary only after a timeout of their own.
        self._probe_timeout = self._timeout if self.is_direct else LONGEST_PROBE

    async def in_turn(self, tenant: bytes, work: Callable[[], Awaitable[Any]], is_probe: bool) -> Any:
        lane = _lanes.get(self._client)
        if lane is None or lane.loop is not asyncio.get_running_loop():
            lane = await self._new_lane(lane)
        if is_probe:  # it may last long, and must not hold up the requests to a cluster's other nodes
            return await work()
        if not lane.is_ready.is_set():
            await lane.is_ready.wait()
        return await lane.queue.in_turn(tenant, lane.loop, self._patience, work)

    async def execute(self, command: tuple[str | bytes, ...], *, is_probe: bool) -> Any:
        task = asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        try:
            reply = await self._execute_in_time(command, is_probe)
        except Exception as error:
            if task.cancelling() > cancellations:
                await _cancel_after_all()
            if (fault := _providers_fault(error)) is None:
                raise
            await self.drop_idle(_key_in(command))  # an older redis-py keeps it, though it never logged in
            raise fault from error
        if task.cancelling() > cancellations:
            await _cancel_after_all()
        return reply

    async def _execute_in_time(self, command: tuple[str | bytes, ...], is_probe: bool) -> Any:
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

    async def close_idle(self) -> None:
        """For when their event loop is ending, or has ended."""
        pool = self._pool
        with contextlib.suppress(RuntimeError, *FAULTS):  # closing them needs that loop too
            await (self._client.aclose() if pool is None else pool.disconnect(inuse_connections=False))

    async def _new_lane(self, last: _Lane | None) -> _Lane:
        """Connections belong to the loop that opened them, so drop those of one that has stopped."""
        loop = asyncio.get_running_loop()
        if last is not None and last.loop.is_running():
            raise RuntimeError("a redis.asyncio client serves one event loop at a time; give each its own")
        _lanes[self._client] = lane = _Lane(loop, self._most_tasks())
        try:
            if last is not None:
                await self.close_idle()
        finally:
            lane.is_ready.set()
        return lane


# Whose an exception is, when it comes out of redis-py: its type does not say, but its traceback does.


def interrupt_behind(error: BaseException, callers_own: BaseException | None) -> BaseException | None:
    """What a signal handler raised. redis-py takes a handler's `TimeoutError` for the socket's."""
    link: BaseException | None = error
    while link is not None and link is not callers_own:
        if is_from_signal_handler(link):
            return link
        link = link.__context__
    return None


def _providers_fault(error: BaseException) -> redis.RedisError | None:
    """The fault to report, if the error is a credential provider's."""
    names = (frame.f_code.co_name for frame, _ in walk_tb(error.__traceback__))
    if not isinstance(error, Exception) or not any(name in _PROVIDERS_METHODS for name in names):
        return None
    fault = redis.AuthenticationError(f"the credential provider raised {type(error).__name__}: {error}")
    fault.__cause__ = error
    return fault


def _may_leave_a_reply(error: BaseException) -> bool:
    """redis-py cleans up after its own errors, and wherever it waits, which is where greenlets stop."""
    library = type(error).__module__.partition(".")[0]
    return library != "redis" and library not in _GREENLET_LIBRARIES


async def _cancel_after_all() -> None:
    """On Python 3.11, redis-py's `wait_for` swallows a cancellation that comes just as a send ends."""
    await asyncio.sleep(0)  # anyio cancels again meanwhile, and knows only its own error
    raise asyncio.CancelledError


def _always() -> bool:
    """A turn's owner: whoever takes one always marks it as left."""
    return True


def _half_of(connections: int) -> int:
    """Half of a client's own pool is left to the application's commands."""
    return max(1, connections // 2)


def _key_in(command: tuple[Any, ...]) -> Any:
    return command[3]  # after EVALSHA, the script and the number of keys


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
