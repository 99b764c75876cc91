"""Local copies: what is served, what is counted, and the bound on staleness through every fault."""

import asyncio
import functools
import gc
import math
import os
import random
import signal
import subprocess
import sys
from datetime import timedelta

import pytest
import redis

from fairshare_cache import reserved_cache, testing
from fairshare_cache.redis import RedisReservedCache, _changes, _copies, _health

from ..interrupts import everywhere
from ..support import PATIENCE, fill, in_child, in_thread
from .servers import HOST, Relay, Server, wait_until
from .tools import SECRET, Gate, eventually

BOUND = 10
KEY = "a", "key"
COPYING = {"local_maxsize": 100, "max_staleness": BOUND}


@pytest.fixture(autouse=True)
def controlled(request, monkeypatch, clock):
    """The clock moves only when a test moves it, and hits are not reported behind a test's back."""
    monkeypatch.setattr(_health, "_records", {})
    if "real_time" not in request.fixturenames:
        monkeypatch.setattr(_copies, "clock", clock)
        monkeypatch.setattr(_copies, "REPORT_AFTER", 4 * PATIENCE)


@pytest.fixture
def real_time():
    pass


def elsewhere(cache):
    """Make a cache share nothing with the others of its name, as if it were in another process."""
    cache._server.own_changes = _changes.OwnChanges()
    cache._server.late_hits = _changes.late_hits(cache._server.layout, object())
    return cache


@pytest.fixture
def here(make):
    return make(**COPYING)


@pytest.fixture
def there(make):
    return elsewhere(make())


@pytest.fixture
def requests(monkeypatch):
    """`requests(cache)` lists the cache's replies from then on."""

    class Replies(list):
        """`first` and `then` each run once: before the next request, and before its reply is seen."""

    def watch(cache):
        replies, send = Replies(), cache._driver.send

        def sending(request, optional):
            vars(replies).pop("first", int)()
            replies.append(reply := send(request, optional))
            vars(replies).pop("then", int)()
            return reply

        monkeypatch.setattr(cache._driver, "send", sending)
        return replies

    return watch


def function_of(cache, body=lambda org, key: "new", **options):
    return reserved_cache(cache=cache, tenant="org", **{"name": "load"} | options)(body)


def is_local(cache, read):
    before = cache.health().local_hits
    read()
    return cache.health().local_hits == before + 1


def copy(cache, key=KEY):
    cache[key]
    assert is_local(cache, lambda: cache[key])


@pytest.mark.parametrize(
    "option, value, error",
    [
        *[("local_maxsize", each, ValueError) for each in (-1, 0.5, math.inf, math.nan)],
        *[("local_maxsize", each, TypeError) for each in ("10%", None, True)],
        *[("max_staleness", each, ValueError) for each in (-1, math.inf, math.nan, timedelta(seconds=-1))],
        *[("max_staleness", each, TypeError) for each in ("1", None)],
    ],
)
def test_a_wrong_option_is_named(make, option, value, error):
    with pytest.raises(error, match=option):
        make(**{option: value})


def test_a_local_hit_sends_nothing_and_is_still_a_copy(here, requests):
    load = function_of(here, lambda org, key: [key])
    many = function_of(here, lambda org, key: {each: [each] for each in key}, batch="key", name="many")
    here[KEY] = []
    reads = [
        *(lambda: here[KEY], lambda: here.for_tenant("a").get("key"), lambda: here.get_many([KEY])[KEY]),
        *(lambda: load("a", 1), lambda: load("a", [1]), lambda: many("a", [1])[1]),
    ]
    expected = [(read(), read())[1] for read in reads]
    sent, before = requests(here), here.health().local_hits
    for read in reads:
        read().append("changed")
    assert [read() for read in reads] == expected and not sent
    assert here.health().local_hits - before == 12 and load.cache_info().hits == 6


async def test_the_async_cache_serves_copies_too(make_async, there, clock):
    cache, there[KEY] = make_async(**COPYING), "old"

    @reserved_cache(cache=cache, tenant="org", name="load")
    async def load(org):
        return await cache[KEY]

    assert [await load("a") for _ in range(3)] == ["old"] * 3 and cache.health().local_hits == 1
    there[KEY] = "new"
    assert await cache.for_tenant("a").get_many(["key"]) == {"key": "old"}
    clock.now += BOUND
    assert await asyncio.gather(*(cache[KEY] for _ in range(5))) == ["new"] * 5
    await cache.set(KEY, "own")
    assert await cache[KEY] == "own"


def test_absence_is_not_copied_and_atomic_changes_go_to_the_server(here, there):
    assert here.get(KEY) is None
    for change, expected in [
        (lambda: here.modify(KEY, lambda value: value + 1), 3),
        (lambda: here.pop(KEY), 2),
        (lambda: there.pop(KEY) and here.add(KEY, 5), True),
    ]:
        there[KEY] = 1
        here.touch(KEY), copy(here)
        there[KEY] = 2
        assert change() == expected


CHANGES = {
    "a store": lambda cache: cache.set(KEY, "new"),
    "a batch of stores": lambda cache: cache.set_many({KEY: "new", ("b", 1): 1}),
    "a store that has expired": lambda cache: cache.set(KEY, "new", ttl=0),
    "a touch": lambda cache: cache.touch(KEY, ttl=0),
    "a pop": lambda cache: cache.pop(KEY, None),
    "a batch of removals": lambda cache: cache.delete_many([KEY]),
    "everybody's tag": lambda cache: cache.invalidate_tag("y"),
    "the tenant's tag": lambda cache: cache.for_tenant("a").invalidate_tag("x"),
    "the tenant's clear": lambda cache: cache.for_tenant("a").clear(),
    "a clear": lambda cache: cache.clear(),
}
CHANGES_OF_ENTRIES = {
    "modify": lambda cache: cache.modify(KEY, str.upper),
    "popitem": lambda cache: cache.popitem(),
}


def evict_all(cache):
    cache.configure(maxsize=0)
    cache.configure(maxsize=100)
    assert not len(cache)


@pytest.mark.parametrize("how", CHANGES | CHANGES_OF_ENTRIES)
def test_a_change_is_seen_at_once_here_and_within_the_bound_from_elsewhere(make, here, there, clock, how):
    for changer, wait in (here, 0), (make(), 0), (there, BOUND):
        for is_evicted in {False, how in CHANGES}:
            here.set(KEY, "old", tags=["x", "y"])
            copy(here)
            clock.now += BOUND  # a catch-up meets the last round's change
            copy(here)
            if is_evicted:
                evict_all(there)
            assert here[KEY] == "old"
            (CHANGES | CHANGES_OF_ENTRIES)[how](changer)
            clock.now += wait
            assert here.get(KEY) != "old"


def never(value):
    return False


CHANGES_OF_CALLS = {
    "invalidate": lambda load: load.cache_invalidate("a", 1),
    "clear": lambda load: load.cache_clear(),
    "the tenant's clear": lambda load: load.cache_clear(tenant="a"),
    "another version's result": lambda load: function_of(load.cache, version=2)("a", 1),
    "a refresh": lambda load: function_of(load.cache, refresh_after=1)("a", 1),
    "a rejected refresh": lambda load: function_of(load.cache, refresh_after=1, store_if=never)("a", 1),
}


@pytest.mark.parametrize("how", CHANGES_OF_CALLS)
def test_so_is_a_change_to_a_functions_entry(make, here, there, clock, how):
    for changer, wait in (make(), 0), (there, BOUND):
        here.clear()
        results = iter(["old", "new"])
        load = function_of(here, lambda org, key: next(results))  # noqa: B023
        assert load("a", 1) == load("a", 1) == "old"
        clock.now += BOUND  # a catch-up meets the clear
        assert load("a", 1) and is_local(here, functools.partial(load, "a", 1))
        CHANGES_OF_CALLS[how](function_of(changer))
        clock.now += wait
        assert load("a", 1) == "new"


def test_other_changes_leave_a_copy_alone_at_one_request_for_each_shard_and_period(make, clock, requests):
    here, there = make(shards=2, **COPYING), elsewhere(make(shards=2))
    keys = [("a", number) for number in range(20)]
    there.set_many(dict.fromkeys(keys, 1), tags=["x"])
    here.get_many(keys)
    sent = requests(here)
    for _ in range(10 * BOUND):
        clock.now += 1
        there["a", "other"] = 1
        there.invalidate_tag("y"), there.for_tenant("b").invalidate_tag("x"), there.for_tenant("b").clear()
        function_of(there).cache_clear()
        assert all(here[key] for key in keys)
    assert here.health().local_hits == 20 * 10 * BOUND and len(sent) == 2 * 11


def test_a_bound_of_zero_confirms_each_hit(make, there):
    here = make(local_maxsize=10, max_staleness=timedelta(0))
    for value in range(3):
        there[KEY] = value
        assert here[KEY] == value and is_local(here, lambda: here[KEY])


def test_dropping_the_cache_is_a_change(here, server):
    here[KEY] = "old"
    copy(here)
    RedisReservedCache.drop(server.client(), "test")
    assert here.get(KEY) is None


def test_a_change_whose_request_raised_is_seen_at_once(here, make, requests):
    def lose_reply():
        raise redis.TimeoutError

    here[KEY] = "old"
    copy(here)
    (writer := make()).open()
    sent = requests(writer)
    sent.first, sent.then = lambda: copy(here), lose_reply
    with pytest.raises(redis.TimeoutError):
        writer[KEY] = "new"
    assert here[KEY] == "new"


def test_a_reply_that_a_change_overtakes_is_not_served_again(here, there, make, clock, requests):
    here.update({KEY: "old", ("a", "other"): 1})
    copy(here, ("a", "other"))

    def overtake_and_catch_up():
        there[KEY] = "new"
        clock.now += BOUND
        copy(here, ("a", "other"))

    sent = requests(here)
    for overtake in overtake_and_catch_up, lambda: make().set(KEY, "new"):
        here[KEY], sent.then = "old", overtake
        assert (here[KEY], here[KEY]) == ("old", "new")


def test_the_bound_counts_from_when_a_catch_up_was_sent(here, there, clock, requests):
    def freeze():
        there[KEY] = "new"
        clock.now += BOUND

    there[KEY] = "old"
    copy(here)
    clock.now += BOUND
    requests(here).then = freeze
    assert (here[KEY], here[KEY]) == ("old", "new")


def test_a_catch_up_that_removes_a_copy_in_mid_lookup_does_not_confirm_it(here, there, clock, monkeypatch):
    there[KEY] = "old"
    copy(here)
    clock.now += BOUND
    copy(here)
    there[KEY] = "new"
    clock.now += BOUND
    copies = here._table.copies

    class Overtaken:
        def get(self, key, local=copies._local):
            held, copies._local = local.get(key), local
            assert in_thread(here.get, KEY).result(PATIENCE) == "new"
            return held

    copies._local = Overtaken()
    assert here[KEY] == "new"


def test_nobody_waits_for_anothers_catch_up_and_one_that_is_lost_is_replaced(make, there, clock, requests):
    here, gate, there[KEY] = make(local_maxsize=10, max_staleness=1), Gate(), "old"
    copy(here)
    sent = requests(here)
    sent.then, clock.now = gate.hold, 0.95
    stuck = in_thread(here.get, KEY)
    gate.wait()
    assert here[KEY] == "old" and len(sent) == 1
    there[KEY], clock.now = "new", 2
    assert here[KEY] == "new" and len(sent) == 2
    there[KEY], clock.now = "newer", 100
    assert here[KEY] == "newer" and len(sent) == 4
    gate.opened.set()
    assert stuck.result(PATIENCE) == here[KEY] == "newer"


def test_a_copy_is_never_past_its_ttl_or_refresh_after(make, advance, clock):
    here, results = make(local_maxsize=10, max_staleness=1000), iter(range(9))
    load = function_of(here, lambda org, key: next(results), refresh_after=5)
    never_refreshes = function_of(here)
    here.set(KEY, "old", ttl=5)
    assert load("a", 1) == 0
    advance(3)
    assert never_refreshes("a", 1) == 0
    assert [(here[KEY], load("a", 1)) for _ in range(2)] == [("old", 0)] * 2
    assert here.health().local_hits == 2
    advance(2)
    clock.now += 2
    assert (here.get(KEY), load("a", 1)) == (None, 1)


@pytest.mark.parametrize("outer_cache", ["in process", "on Redis"])
def test_a_body_gets_only_copies_that_were_confirmed_after_it_began(here, there, requests, outer_cache):
    options = {"cache": here} if outer_cache == "on Redis" else {"maxsize": 10}
    inner = function_of(here, lambda org, key: there[KEY])

    @reserved_cache(tenant="org", name="outer", **options)
    def outer(org):
        first, sent = (here[KEY], inner(org, 1)), requests(here)
        assert (here[KEY], inner(org, 1))[0] == first[0] and len(sent) <= 1
        return first

    for value in range(3):
        there[KEY] = value
        function_of(there).cache_invalidate("a", 1), outer.cache_clear()
        assert outer("a") == (value, value)
        copy(here), inner("a", 1)


async def test_so_does_a_task_that_outlives_an_inner_body(here, there):
    async def read():
        return here[KEY]

    @reserved_cache(10, tenant="org", check_results=False)
    async def inner(org):
        return asyncio.create_task(read())

    @reserved_cache(10, tenant="org")
    async def outer(org):
        return await (await inner(org))

    there[KEY] = "old"
    copy(here)
    there[KEY] = "new"
    assert await outer("a") == "new"


def test_local_hits_count_on_the_server_and_protect_their_entries(make):
    here, keys = make(600, local_maxsize=600), [("a", number) for number in range(300)]
    here.set_many(dict.fromkeys(keys, 1))
    for _ in range(3):
        here.get_many(keys)
    assert make(600).tenant_stats()["a"].hits == 900 and here.health().local_hits == 600

    here = make(20, name="flooded", **COPYING)
    fill(here, "a", 20)
    here[KEY] = 1
    for number in range(200):
        here["a", 100 + number] = here[KEY]
    assert KEY in here and here.health().local_hits == 199


def test_an_idle_worker_reports_its_hits(here, there, real_time):
    there[KEY] = 1
    copy(here)
    wait_until(lambda: there.stats().hits == 2)


async def test_so_does_an_idle_event_loop(make_async, there, real_time):
    cache, there[KEY] = make_async(**COPYING), 1
    assert await cache[KEY] == await cache[KEY] == cache.health().local_hits
    await eventually(lambda: there.stats().hits == 2)


EXITING = """
import asyncio, multiprocessing, redis, redis.asyncio
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _copies

def read(tenant):
    cache = RedisReservedCache(redis.Redis.from_url({url!r}), "test", 100, **{options})
    assert cache[tenant, 0] + cache[tenant, 0] + cache[tenant, 0] == 0

async def main():
    asyncio.get_running_loop().slow_callback_duration = 1000  # or a busy machine would write to stderr
    client = redis.asyncio.Redis.from_url({url!r})
    cache = AsyncRedisReservedCache(client, "test", 100, **{options})
    assert [await cache["async", 0] for _ in range(3)]
    await client.aclose()

_copies.REPORT_AFTER = 0.2
worker = multiprocessing.get_context("fork").Process(target=read, args=["forked"])
worker.start()
_copies.REPORT_AFTER = 1000
asyncio.run(main())
worker.join()
read("plain")
"""


def test_so_does_a_worker_that_exits(server, there):
    there.update({(tenant, 0): 0 for tenant in ("plain", "async", "forked")})
    program = EXITING.format(url=server.url, options=COPYING | {"secret": SECRET, "timeout": 30})
    command = [sys.executable, "-X", "dev", "-c", program]
    assert subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stderr == ""
    assert [stats.hits for stats in there.tenant_stats().values()] == [3] * 3


def test_clear_all_empties_copies_and_sends_nothing(here, requests):
    here[KEY] = 1
    copy(here)
    sent = requests(here)
    testing.clear_all()
    assert not sent and not is_local(here, lambda: here[KEY])


@pytest.mark.parametrize("settings", [{}, {"reserves": {"a": 200}}, {"limits": {"flood": "50%"}}])
def test_a_flood_does_not_take_a_quiet_tenants_copies(make, settings):
    here = make(1000, local_maxsize=50, **settings)
    quiet, flood = [("a", number) for number in range(10)], [("flood", number) for number in range(400)]
    here.set_many(dict.fromkeys(quiet + flood, 1))
    for at in range(0, 400, 100):
        for _ in range(1 if settings else 2):
            here.get_many(quiet), here.get_many(flood[at : at + 10])
        here.get_many(flood[at + 10 : at + 100])
    assert all(is_local(here, functools.partial(here.get, key)) for key in quiet)
    assert len(here._table.copies._local) == (35 if "limits" in settings else 50)


def test_copies_are_measured_as_entries_are(make):
    here = make(100, getsizeof=len, local_maxsize=10)
    here.update({("a", size): "x" * size for size in (10, 11)})
    assert [is_local(here, functools.partial(here.get, ("a", size))) for size in (10, 11) * 2] == [0, 0, 1, 0]


def test_a_cache_that_is_dropped_frees_its_copies(make, server):
    RedisReservedCache(server.client(), "unused", 100, secret=SECRET, **COPYING)
    gc.collect()
    assert not make(name="unused")._server.own_changes


# Faults. Each comes between a change and the lookup that must see it.


def test_a_copy_that_cannot_be_confirmed_is_not_served(installed, make, clock):
    with Server() as server:
        here = make(client=server.client(), **COPYING)
        results = iter(["old", "new"])
        load, here[KEY] = function_of(here, lambda org, key: next(results)), "old"
        copy(here), load("a", 1), load("a", 1)
    assert (here[KEY], load("a", 1)) == ("old", "old")
    clock.now += BOUND
    with pytest.raises(redis.ConnectionError):
        here[KEY]
    assert load("a", 1) == "new"


@pytest.mark.parametrize("others", [1022, 1023, 1024, 1025, 1029, 2056])
def test_a_log_that_is_full_or_overrun(here, there, clock, others):
    there.update({KEY: "old", ("a", "same"): 1})
    copy(here), copy(here, ("a", "same"))
    there[KEY] = "new"
    there.delete_many([("b", number) for number in range(others)])
    clock.now += BOUND
    assert here[KEY] == "new" and is_local(here, lambda: here["a", "same"]) == (others < 1024)


def test_a_worker_that_only_reads_from_the_server_does_not_fall_out_of_the_log(here, there, clock):
    for number in range(8):
        there["a", number] = 1
        here["a", number]
        there.delete_many([("b", each) for each in range(200)])
    clock.now += BOUND
    assert all(is_local(here, functools.partial(here.get, ("a", number))) for number in range(8))


@pytest.mark.parametrize("is_chained", [False, True])
@pytest.mark.parametrize("later_changes", [0, 1, 3])
def test_a_server_that_goes_back_and_gives_the_same_numbers_to_other_changes(
    here, there, server, clock, is_chained, later_changes
):
    there.update({KEY: "first", ("a", "other"): 1})
    copy(here, ("a", "other"))
    saved = {key: server.admin.dump(key) for key in server.admin.keys()}
    there["b", 0], there[KEY] = 0, "lost"
    copy(here)
    if is_chained:
        clock.now += BOUND
        copy(here)
    for key, dump in saved.items():
        server.admin.restore(key, 0, dump, replace=True)
    there[KEY] = "new"
    fill(there, "b", later_changes)
    clock.now += BOUND
    assert here[KEY] == "new"


def test_the_bound_holds_through_every_fault(installed, make, clock):
    """Whatever is read was not yet replaced `BOUND` ago. Writes go to whichever server is the primary."""
    rng, keys, history = random.Random(0), [("a", number) for number in range(6)], []
    with Server() as primary, Server() as spare, Relay(primary.port) as relay:
        here, there = (make(client=redis.Redis(HOST, relay.port), shards=2, **each) for each in (COPYING, {}))
        elsewhere(there)

        def restart():
            primary.admin.save()
            write()  # which is lost, and so is written again below
            primary.stop(), primary.start()

        def promote():
            nonlocal primary, spare
            spare.follow(primary)
            spare.admin.replicaof("no", "one")
            write()
            primary, spare, relay.target = spare, primary, spare.port
            spare.admin.replicaof(HOST, primary.port)  # the workers are still connected to it

        def write(some=keys):
            history.append((clock.now, dict(history[-1][1] if history else {})))
            history[-1][1].update(changed := dict.fromkeys(some, len(history)))
            there.set_many(changed)

        faults = [
            lambda: primary.admin.client_kill_filter(_type="normal"),
            lambda: there.delete_many([("b", number) for number in range(2400)]),
            lambda: primary.admin.flushall(),
            restart,
            promote,
        ]
        write()
        for fault in faults:
            for step in range(30):
                if step == 10:
                    fault(), write()
                elif rng.random() < 0.3:
                    write([rng.choice(keys)])
                clock.now += rng.choice([1, 1, 4, BOUND])
                oldest = [values for at, values in history if at + BOUND <= clock.now] or [history[0][1]]
                assert all(here[key] >= oldest[-1][key] for key in keys)
        assert here.health().local_hits > 500


FROZEN = """
import redis, sys
from fairshare_cache.redis import RedisReservedCache
cache = RedisReservedCache(redis.Redis.from_url({url!r}), "test", 100, **{options})
for _ in sys.stdin:
    print(cache["a", "key"], cache["a", "key"], flush=True)
"""


def test_a_process_that_was_frozen(server, there, real_time):
    there[KEY], options = "old", {"secret": SECRET, "timeout": 30, "local_maxsize": 1}
    command = [sys.executable, "-c", FROZEN.format(url=server.url, options=options)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:
        print(file=worker.stdin, flush=True)
        assert worker.stdout.readline() == "old old\n"
        worker.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(worker.pid, os.WUNTRACED)
            there[KEY], changed = "new", _copies.clock()
            wait_until(lambda: _copies.clock() >= changed + 0.1)
        finally:
            worker.send_signal(signal.SIGCONT)
        assert worker.communicate("\n", PATIENCE)[0] == "new new\n"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_in_the_middle_of_a_catch_up(here, there, clock, monkeypatch):
    there.update({KEY: "old", ("a", "same"): 1})
    copy(here), copy(here, ("a", "same"))
    there[KEY], gate, remove = "new", Gate(), here._table.copies._remove
    clock.now += BOUND
    with monkeypatch.context() as patch:
        patch.setattr(here._table.copies, "_remove", lambda *change: (gate.hold(), remove(*change)))
        parent = in_thread(here.get, KEY)
        gate.wait()
    copy(here, ("a", "same"))  # a hit that only the parent is to report

    def child():
        clock.now += BOUND
        return here[KEY] == "new" and here["a", "same"] and here.health().local_hits == 1 and here.stats()

    assert in_child(child)
    gate.opened.set()
    assert parent.result(PATIENCE) == "new" and here.stats().hits == 9


@pytest.mark.parametrize("action", ["catch up", "break", "change"])
def test_an_interrupt_anywhere_leaves_no_stale_copy(here, there, server, clock, action):
    def watches(code):
        return code.co_filename.endswith((f"{os.sep}_copies.py", f"{os.sep}_changes.py"))

    for value, interrupt in enumerate(everywhere(watches=watches, repeats=1)):
        there.set(KEY, "old", tags=["x"])
        clock.now += BOUND
        copy(here)
        if action == "change":
            with interrupt:
                here[KEY] = value
            assert here[KEY] == there[KEY]
            continue
        server.admin.flushall() if action == "break" else there.invalidate_tag("x")
        there[KEY] = value
        clock.now += BOUND
        with interrupt:
            assert here[KEY] == here[KEY] == value
        assert here[KEY] == value
        there[KEY] = "later"
        clock.now += BOUND
        assert here[KEY] == "later" and not here._table.copies._shards[0].catching_up
    assert value > 10
