"""Separate processes on one server."""

import multiprocessing
import os
import random
import subprocess
import sys
import time

import httpx
import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache.redis import RedisReservedCache

from ..loads import waiters
from ..service import fastapi_service
from ..support import PATIENCE, fill, in_thread, request
from .audit import audit, shards_of
from .servers import wait_until
from .tools import SECRET, Gate

SETTINGS = {"maxsize": 120, "reserves": {"quiet": 40}}

processes = multiprocessing.get_context("spawn")


def open_cache(url, **options):
    return RedisReservedCache(
        redis.Redis.from_url(url), "test", secret=SECRET, timeout=30, **SETTINGS, **options
    )


@pytest.fixture
def start(server):
    started = []

    def start(function, *args, context=processes):
        started.append(context.Process(target=function, args=(server.url, *args)))
        started[-1].start()
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.join()


def exit_code(process):
    process.join(PATIENCE)
    return process.exitcode


def flood(url, number):
    cache, rng = open_cache(url), random.Random(number)
    while True:
        key = rng.randrange(240) if number else rng.random()
        request(cache, (f"flood{number}", key))
        request(cache, (f"flood{number}", key))


def test_a_quiet_tenant_loses_nothing_to_flooding_workers_that_are_then_killed(make, server, start):
    cache = make(**SETTINGS)
    fill(cache, "quiet", 40)
    workers = [start(flood, number) for number in range(3)]
    floods = [cache.for_tenant(f"flood{number}") for number in range(3)]
    wait_until(lambda: all(each.stats().evictions > 200 for each in floods))
    for worker in workers:
        worker.kill()
        worker.join()
    audit(*shards_of(cache, server.admin))
    assert sorted(cache.for_tenant("quiet")) == list(range(40))
    assert (cache.tenant_stats()["quiet"].evictions, len(cache)) == (0, 120)


def load_all(url, barrier):
    counter = redis.Redis.from_url(url)

    @reserved_cache(cache=open_cache(url), name="load")
    def load(key, tags):
        counter.incr("loads")
        time.sleep(0.005)
        return key

    barrier.wait(PATIENCE)
    assert [load(key, {"a", "b", "c", "d"}) for key in range(20)] == list(range(20))


def test_a_cold_key_is_loaded_once_across_processes(server, start):
    barrier = processes.Barrier(3)
    workers = [start(load_all, barrier) for _ in range(3)]
    assert list(map(exit_code, workers)) == [0, 0, 0] and server.admin.get("loads") == b"20"


def die_while_loading(url):
    reserved_cache(cache=open_cache(url, lease=0.2), name="load")(lambda: os._exit(7))()


def test_the_lease_of_a_dead_worker_expires(make, start):
    assert exit_code(start(die_while_loading)) == 7
    load = reserved_cache(cache=make(**SETTINGS, lease=1000), name="load")(lambda: "taken over")
    assert in_thread(load).result(PATIENCE) == "taken over" and load.cache_info().currsize == 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_in_mid_load_can_use_the_cache_and_that_key(make, server, start):
    gate, cache = Gate(), make(lease=1000)
    load = reserved_cache(cache=cache, name="load")(lambda: gate.hold() or "the parent's")
    slow = in_thread(load)
    gate.wait()

    def child(_):
        call = in_thread(load)
        wait_until(lambda: waiters(load) == 1)
        cache["waiting"] = True
        assert call.result(PATIENCE) == "the parent's"

    forked = start(child, context=multiprocessing.get_context("fork"))
    wait_until(lambda: "waiting" in cache)
    gate.opened.set()
    assert (slow.result(PATIENCE), exit_code(forked)) == ("the parent's", 0)


def test_the_fastapi_example_shares_one_cache_between_workers(server):
    with fastapi_service(workers=2, REDIS_URL=server.url, CACHE_SECRET=SECRET) as url:
        options = {"base_url": url, "headers": {"X-Tenant": "acme"}, "trust_env": False, "timeout": PATIENCE}
        workers = {}
        with httpx.Client(**options) as one, httpx.Client(**options) as other:
            # A client keeps its connection, and so its worker.
            workers[one.get("/stats").json()["worker"]] = one

            def reaches_another_worker():
                worker = other.get("/stats").json()["worker"]
                if worker in workers:
                    other.get("/stats", headers={"Connection": "close"})
                    one.get("/stats")
                return worker not in workers

            def reads():
                return [each.get("/stats").json()["database_reads"].get("acme", 0) for each in (one, other)]

            wait_until(reaches_another_worker)
            assert one.get("/products/1").json() == other.get("/products/1").json() and reads() == [1, 0]
            assert one.post("/products/1/refresh").status_code == 204
            assert other.get("/products/1").status_code == 200 and reads() == [1, 1]
            acme = one.get("/stats").json()["tenants"]["acme"]
            assert (acme["hits"], acme["misses"], acme["reserve"]) == (1, 2, 50)
            with server.stopped():
                assert one.get("/products/2").status_code == one.get("/metrics").status_code == 200


OPENS = """
import asyncio, sys, redis
from fairshare_cache import reserved_cache
from fairshare_cache.redis import RedisReservedCache

cache = RedisReservedCache(redis.Redis(unix_socket_path=sys.argv[1]), "test", 9, secret="secret", timeout=30)
"""
LEAVES_A_TASK = """
@reserved_cache(cache=cache)
async def load(): ...

cache.open()
loop = asyncio.new_event_loop()
task = loop.create_task(load())
loop.call_soon(loop.stop)  # while it is asking for the lease
loop.run_forever()
print("ended")
"""
MISSES_IN_A_FINALIZER = """
@reserved_cache(cache=cache)
def load(key):
    return key

class Late:
    def __del__(self, load=load):
        print(load("ended"))

cache.get("key")
late = Late()
"""


@pytest.mark.parametrize(
    ("program", "is_up"),
    [(LEAVES_A_TASK, True), (MISSES_IN_A_FINALIZER, True), (MISSES_IN_A_FINALIZER, False)],
    ids=["a release", "a renewal", "a probe"],
)
def test_what_needs_a_thread_does_not_hang_an_interpreter_that_is_ending(server, program, is_up):
    if not is_up:
        program = program.replace('cache.get("key")', "load.cache_info()")
    command = [sys.executable, "-c", OPENS + program, server.socket + ("" if is_up else ".absent")]
    assert subprocess.run(command, capture_output=True, timeout=PATIENCE).stdout.split() == [b"ended"]
