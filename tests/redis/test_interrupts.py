"""An interrupt reaches the caller, loses no turn at a connection, and leaves nobody another's reply."""

import asyncio
import concurrent.futures
import contextlib
import functools
import itertools
import os
import signal
import subprocess
import sys
import threading

import anyio
import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache._core.process import start_daemon
from fairshare_cache.redis import AsyncRedisReservedCache, _connections, _driver, _health

from ..interrupts import Interrupt, SoftLimit, everywhere, in_package
from ..support import PATIENCE, in_thread
from .servers import HOST, wait_until
from .tools import SECRET, Gate

pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")

REDIS_PY = os.path.dirname(redis.__file__) + os.sep


@pytest.fixture
def make(make, request):
    """Caches of one name share their counts of errors."""
    return functools.partial(make, name=request.node.name)


def in_the_redis_package(code):
    return in_package(code) and f"fairshare_cache{os.sep}redis{os.sep}" in code.co_filename


def in_the_queue(code):
    return code.co_qualname.startswith("_Queue.") or (
        in_package(code) and code.co_filename.endswith(("slots.py", "turns.py"))
    )


def soon(function, *args):
    return in_thread(function, *args).result(PATIENCE)


def renewing_threads():
    return [thread for thread in threading.enumerate() if thread.name == "fairshare-cache leases"]


OPERATIONS = {
    "get": lambda cache, load: cache.get(("a", 1)),
    "modify": lambda cache, load: cache.modify(("a", 1), str.upper),
    "invalidate_tag": lambda cache, load: cache.invalidate_tag("tag"),
    "miss": lambda cache, load: load(),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_interrupt_anywhere_leaves_the_cache_working(make, server, operation):
    cache = make(client=server.client(max_connections=1), lease=PATIENCE * 2)
    load = reserved_cache(cache=cache, name="load", tags=lambda: ["tag"])(lambda: "loaded")

    def check():
        assert load() == "loaded"
        cache.invalidate_tag("tag")
        assert len(cache) == 0 and cache.health().errors == 0
        cache.set(("a", 1), "old", tags=["tag"])

    check()
    for interrupt in everywhere(error=SoftLimit, repeats=1, watches=in_the_redis_package):
        with interrupt:
            OPERATIONS[operation](cache, load)
        soon(check)


@pytest.mark.parametrize("timeout", [30, None], ids=["second pool", "client's pool"])
def test_an_interrupt_inside_redis_py_leaves_nobody_its_reply(make, server, timeout):
    class Slow(redis.Connection):
        def can_read(self, timeout=0):
            return False  # as when a reply is still on its way

    pool = redis.ConnectionPool(Slow, 1 if timeout else 1000, host=HOST, port=server.port)
    cache = make(client=redis.Redis(connection_pool=pool), timeout=timeout)
    cache["present"] = 1
    error = SoftLimit if timeout else Interrupt  # a pool of redis-py's own can swallow an ordinary exception
    for interrupt in everywhere(
        error=error, repeats=1, watches=lambda code: code.co_filename.startswith(REDIS_PY)
    ):
        with interrupt:
            assert "present" in cache
        assert soon(lambda: ("absent" in cache, "present" in cache)) == (False, True), interrupt
    assert cache.health().errors == 0


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # the second, in a finalizer
@pytest.mark.parametrize("connections", [1, 2])
def test_two_interrupts_lose_no_turn(make, server, connections):
    cache = make(client=server.client(max_connections=connections))
    cache["key"] = 1
    for first in itertools.count():
        for interrupt in everywhere(first, repeats=1, watches=in_the_redis_package):
            with interrupt:
                cache.get("key")
            assert soon(cache.get, "key") == 1
        if not interrupt.raised:
            break
    server.admin.client_pause(PATIENCE * 1000, all=False)
    try:
        calls = [in_thread(cache.get, "key") for _ in range(connections)]
        wait_until(lambda: server.admin.info("clients")["blocked_clients"] == connections)
    finally:
        server.admin.client_unpause()
    assert [call.result(PATIENCE) for call in calls] == [1] * connections


def test_a_waiter_is_served_wherever_the_holder_is_interrupted(make, server, monkeypatch):
    monkeypatch.setattr(_connections, "SECONDS_BETWEEN_LOOKS", 0.02)
    waiters, holder = [], threading.current_thread()

    class Busy(redis.Connection):
        def read_response(self, *args, **options):
            if threading.current_thread() is holder and not waiters:
                waiters.append(waiter := in_thread(cache.get, "key"))
                concurrent.futures.wait([waiter], 0.005)  # time to join the queue
            return super().read_response(*args, **options)

    pool = redis.ConnectionPool(Busy, 1, host=HOST, port=server.port)
    cache = make(client=redis.Redis(connection_pool=pool))
    soon(cache.set, "key", 1)
    for interrupt in everywhere(repeats=1, watches=in_the_queue):
        with interrupt:
            cache.get("key")
        assert (waiters.pop() if waiters else in_thread(cache.get, "key")).result(PATIENCE) == 1


def test_leases_are_still_renewed_after_an_interrupt(make):
    def in_renewal(code):
        return code.co_qualname.startswith(("Leases.", "start_daemon"))

    for interrupt in everywhere(watches=in_renewal):
        cache, earlier = make(lease=PATIENCE), set(renewing_threads())

        @reserved_cache(cache=cache, name="load", ignore=["earlier"])
        def load(key, earlier=earlier):
            return key or bool(set(renewing_threads()) - earlier)

        cache.clear()
        with interrupt:
            load(1)
        assert load(0), interrupt


def test_an_interrupt_that_trips_the_start_of_a_thread_reaches_the_caller(make, monkeypatch):
    def start(thread):
        try:
            raise SoftLimit
        finally:
            threading.Lock().release()  # as `Event.wait` does, if it had not yet taken its lock back

    load = reserved_cache(cache=make(), name="load")(lambda: 1)
    monkeypatch.setattr(threading.Thread, "start", start)
    with pytest.raises(SoftLimit):
        load()


def test_an_interrupt_does_not_stop_the_probes(make, server, monkeypatch):
    monkeypatch.setattr(_health, "SECONDS_BETWEEN_PROBES", 0)
    monkeypatch.setattr(_health, "LONGEST_PROBE", PATIENCE * 2)
    threads = []  # kept, or an interrupt could land in a finalizer of one
    monkeypatch.setattr(
        _driver, "start_daemon", lambda *args: threads.append(start_daemon(*args)) or threads[-1]
    )
    server.admin.execute_command("ACL", "SETUSER", "probed", "on", ">password", "~*", "+@all")
    cache = make(client=server.client(username="probed", password="password"), fail_fast=True)

    def is_served():
        with contextlib.suppress(redis.ConnectionError):
            return cache.get("key", True)

    def in_the_breaker(code):
        return code.co_filename.endswith(("_driver.py", "_health.py"))

    for interrupt in everywhere(repeats=1, watches=in_the_breaker):
        cache.close()
        server.admin.execute_command("ACL", "SETUSER", "probed", "off")
        assert not is_served()
        server.admin.execute_command("ACL", "SETUSER", "probed", "on")
        with interrupt:
            is_served()
        wait_until(is_served)


def test_a_wait_for_a_connection_ends(make, server, caplog):
    class Stuck(redis.CredentialProvider):
        def get_credentials(self):
            gate.hold()
            return "default", "any"

    gate = Gate()
    cache = make(client=server.client(max_connections=1, credential_provider=Stuck()), timeout=0.05)
    holder = in_thread(cache.get, "key")
    gate.wait()
    try:
        assert in_thread(reserved_cache(cache=cache, name="load")(lambda: 1)).result(PATIENCE / 2) == 1
        assert "no connection has come free" in caplog.text
    finally:
        gate.opened.set()
        holder.exception(PATIENCE)


@contextlib.contextmanager
def handling_alarms(handler):
    previous = signal.signal(signal.SIGALRM, handler)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("error", [Interrupt, SoftLimit, TimeoutError, ConnectionResetError])
@pytest.mark.parametrize("place", ["reply", "provider"])
def test_what_a_handler_raises_is_no_fault_of_the_servers(make, server, error, place):
    class Provider(redis.CredentialProvider):
        def get_credentials(self):
            if place == "provider":
                signal.raise_signal(signal.SIGALRM)
            return "default", "any"

    def handler(*_):
        raise error("the handler's")

    cache = make(client=server.client(credential_provider=Provider()))
    with handling_alarms(handler), server.hung() if place == "reply" else contextlib.nullcontext():
        signal.setitimer(signal.ITIMER_REAL, 0.05 if place == "reply" else 0)
        with pytest.raises(error, match="the handler's"):
            cache.get("key")
    assert cache.health().errors == 0


SIGNALS = """
import random, signal, sys, warnings, redis
from fairshare_cache.redis import RedisReservedCache

class SoftLimit(Exception): pass

def handler(number, frame):
    raise SoftLimit

def ignored(report):  # Python drops what is raised in a finalizer
    global dropped
    dropped += isinstance(report.exc_value, SoftLimit)

warnings.simplefilter("ignore")
signal.signal(signal.SIGALRM, handler)
client = redis.Redis.from_url(sys.argv[1], max_connections=2)
cache = RedisReservedCache(client, "test", 50, secret="s", timeout=30)
cache["present"] = 1
chance = random.Random(1)
for _ in range(int(sys.argv[2])):
    dropped, sys.unraisablehook = 0, ignored
    try:
        signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-5, 1e-3))
        while not dropped:
            cache.set("key", 1, tags=["tag"])
            assert cache["present"] == 1
            cache.invalidate_tag("tag")
    except SoftLimit:
        pass
    assert "absent" not in cache and "present" in cache
assert cache.health().errors == 0
"""

GREENLETS = """
from gevent import monkey
monkey.patch_all()
import random, sys, gevent, redis
from fairshare_cache import reserved_cache
from fairshare_cache.redis import RedisReservedCache

client = redis.Redis.from_url(sys.argv[1], max_connections=3)
cache = RedisReservedCache(client, "test", 50, secret="s", timeout=30, lease=0.5)
load = reserved_cache(cache=cache, name="load", tags=lambda key: [str(key % 5)])(lambda key: key)
chance, timeouts = random.Random(1), 0

def work():
    global timeouts
    while timeouts < int(sys.argv[2]):
        key = chance.randrange(80)
        try:
            with gevent.Timeout(chance.uniform(0, 0.01) if chance.random() < 0.4 else None):
                if key < 8:
                    assert type(cache.invalidate_tag(str(key))) is int
                else:
                    assert load(key) == key
        except gevent.Timeout:
            timeouts += 1

gevent.joinall([gevent.spawn(work) for _ in range(20)], raise_error=True)
assert cache.health().errors == 0

admin = redis.Redis.from_url(sys.argv[1])
admin.client_pause(30_000, all=False)
try:
    calls = [gevent.spawn(cache.get, key) for key in range(3)]
    with gevent.Timeout(10):  # every turn is still there
        while admin.info("clients")["blocked_clients"] < 3:
            gevent.sleep(0.001)
finally:
    admin.client_unpause()
gevent.joinall(calls, raise_error=True)
"""


@pytest.mark.parametrize("program", [SIGNALS, GREENLETS], ids=["signals", "gevent"])
def test_real_interrupts(server, program):
    subprocess.run([sys.executable, "-c", program, server.url, "300"], check=True, timeout=PATIENCE * 2)


@pytest.mark.parametrize("timeout", [30, None])
async def test_a_task_is_cancelled_at_any_step_of_a_call(server, timeout):
    async with server.async_client(socket_timeout=30, max_connections=2) as client:
        cache = AsyncRedisReservedCache(client, "test", 10, secret=SECRET, timeout=timeout)
        await cache.set("present", 1)
        for steps, is_connected in itertools.product(range(1, 40), [True, False]):
            if not is_connected:
                await client.connection_pool.disconnect()
            task = asyncio.create_task(cache.contains("present"))
            for _ in range(steps):
                await asyncio.sleep(0)
            was_running = task.cancel()
            await asyncio.wait([task])
            assert task.cancelled() == was_running
            async with asyncio.timeout(PATIENCE):
                assert not await cache.contains("absent")


async def test_a_cancel_scope_of_anyio_catches_its_own_cancellation(server):
    async def cancel(scope, steps):
        for _ in range(steps):
            await asyncio.sleep(0)
        scope.cancel()

    async with server.async_client(socket_timeout=30) as client:
        cache = AsyncRedisReservedCache(client, "test", 10, secret=SECRET, timeout=30)
        for steps in list(range(8)) * 5:
            await cache.set("key", 1)
            with anyio.CancelScope() as scope:
                canceller = asyncio.create_task(cancel(scope, steps))
                while True:
                    await cache.get("key")
            await canceller
