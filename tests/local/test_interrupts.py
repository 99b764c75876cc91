"""Wherever an exception or a fork cuts the mapping short, it gets out, and the cache keeps every promise."""

import contextlib
import functools
import gc
import itertools
import json
import os
import random
import signal

import pytest

from fairshare_cache import COMPILED, NoRoomError, ReservedCache, reserved_cache
from fairshare_cache._local import recording, roster

from ..audit import audit
from ..fickle import Proxy, Row
from ..interrupts import Interrupt, Interrupts, Places, SoftLimit, everywhere
from ..support import PATIENCE, Clock, fill, in_child, in_thread

pytestmark = pytest.mark.unaudited  # each test audits its many caches as it goes

OLD = {"maxsize": 12, "reserves": {"kept": 2, Row("row"): 2}, "limits": {"capped": 2}}
NEW = {"maxsize": 8, "reserves": {Row("row"): 3, "kept": 3, "late": 1}, "limits": {"b": 1}}
B_NAMED = OLD | {"reserves": OLD["reserves"] | {"b": 1}, "limits": {"capped": 2, "b": 1}}
CAPPED_UNNAMED = OLD | {"limits": {}}


class Scene:
    """A full cache with a little of everything. A value is `(key, size, deadline, tag)`."""

    def __init__(self, **options):
        self.clock, self.removed, self.aim = Clock(), [], OLD
        self.cache = ReservedCache(
            **OLD,
            getsizeof=lambda value: value[1],
            timer=self.clock,
            on_remove=self.on_remove,
            seed=0,
            **options,
        )
        for tenant, number in itertools.product(["kept", Row("row"), "capped", "b"], range(2)):
            self.set((tenant, number), ttl=20 + number)
        self.set(("expired", 0), ttl=1)
        self.set(("c", Row(0)), size=2, ttl=None)
        self.set(("d", 0))
        self.cache.get(("b", 0))
        self.clock.now = 1

    def on_remove(self, key, value, cause):
        self.removed.append(value)

    def set(self, key, size=1, ttl=10, method="set"):
        value = key, size, None if ttl is None else self.clock.now + ttl, f"tag {key[1] == 0}"
        getattr(self.cache, method)(key, value, ttl=ttl, tags=[value[3], "all"])

    def refused(self):
        with contextlib.suppress(NoRoomError):
            self.set(("capped", 0), size=3)

    def configure_tenant(self, aim, tenant, **change):
        self.aim = aim
        self.cache.configure_tenant(tenant, **change)

    def refused_reserve(self):
        with contextlib.suppress(ValueError):
            self.cache.configure_tenant("late", reserve=9, limit=9)

    def check(self, removes=False):
        cache = self.cache
        stats = cache.tenant_stats()
        audit(cache)
        assert cache.stats().hits >= 1  # that of "b", which may be forgotten
        tags = cache._store.contents.tags.of
        assert all(set(tags[entry]) == {entry.value[3], "all"} for entry in cache._table.values())
        settings = NEW if cache.maxsize == NEW["maxsize"] else OLD
        limits = {name: each.limit for name, each in stats.items() if each.limit}
        if limits == self.aim["limits"]:
            settings = self.aim
        assert all(stats[name].reserve == amount for name, amount in settings["reserves"].items())
        assert limits == settings["limits"]
        options = cache.__getstate__()["options"]
        assert {name: options[name] for name in settings} == settings
        assert not any(value is gone for value in cache.values() for gone in self.removed)
        for number in range(4):
            self.set((number, 0), size=1 if settings is NEW else 2)
        assert removes or all(len(cache.for_tenant(name)) == 2 for name in ("kept", "row"))
        self.clock.now = 20
        values = list(cache.values())
        assert all(cache[value[0]] is value and (value[2] is None or value[2] > 20) for value in values)
        assert cache.invalidate_tag("tag True") == sum(value[3] == "tag True" for value in values)
        cache.invalidate_tag("all")
        assert not cache and cache.currsize == 0


STORES = {
    "new tenant": lambda scene: scene.set((Row("new"), 0), size=4),
    "a proxy": lambda scene: scene.set(("b", Proxy(7))),
    "at a limit": lambda scene: scene.set(("capped", 2)),
    "overwrite": lambda scene: scene.set(("kept", 0)),
    "overwrite and evict": lambda scene: scene.set(("c", Row(0)), size=5),
    "no lifetime": lambda scene: scene.set(("b", 0), ttl=0),
    "refused": Scene.refused,
    "add": lambda scene: scene.set(("expired", 0), method="add"),
    "touch": lambda scene: scene.cache.touch(("row", 0), ttl=5),
    "modify": lambda scene: scene.cache.for_tenant("kept").modify(1, lambda value: (*value,)),
    "hit": lambda scene: scene.cache["c", Row(0)],
    "miss": lambda scene: scene.cache.get(("stranger", 0)),
    "expire": lambda scene: scene.cache.expire(11),
    "configure": lambda scene: scene.cache.configure(**NEW, default_reserve=1),
    "name a tenant": lambda scene: scene.configure_tenant(B_NAMED, "b", reserve=1, limit=1),
    "unname a tenant": lambda scene: scene.configure_tenant(CAPPED_UNNAMED, "capped", limit=None),
    "a refused reserve": Scene.refused_reserve,
    "popitem": lambda scene: scene.cache.popitem(),
    "save": lambda scene: scene.cache.__getstate__(),
}
REMOVALS = {
    "pop": lambda scene: scene.cache.pop(("row", 0)),
    "popitem until empty": lambda scene: [scene.cache.popitem() for _ in range(10)],
    "a view's popitem": lambda scene: scene.cache.for_tenant("row").popitem(),
    "a view's clear": lambda scene: scene.cache.for_tenant("row").clear(),
    "clear": lambda scene: scene.cache.clear(),
    "invalidate_tag": lambda scene: scene.cache.invalidate_tag("tag True"),
}
OPERATIONS = STORES | REMOVALS


@pytest.fixture(autouse=True)
def forget_tenants_early(monkeypatch):
    monkeypatch.setattr(roster, "IDLE_TENANTS_KEPT", 1)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_interrupt_anywhere_in_an_operation(name):
    # A `SoftLimit` in a callback is logged, since nothing can tell it from the callback's own error.
    for interrupt in everywhere(error=SoftLimit, repeats=1 + ("evict" in name), spares=[Scene.on_remove]):
        scene = Scene()
        with interrupt:
            OPERATIONS[name](scene)
        scene.check(removes=name in REMOVALS)


def damaged(name):
    """Return a function that makes a scene in which an operation was cut short, half way through."""

    def make(number):
        scene = Scene(default_reserve=1)
        with Interrupts(number):
            OPERATIONS[name](scene)
        return scene

    stride = 1 if COMPILED else 5  # compiled code has few places
    numbers = [number for number in range(0, 200, stride) if make(number).cache._store.damaged]
    return functools.partial(make, numbers[len(numbers) // 2])


def test_an_interrupt_anywhere_in_the_repair():
    make = damaged("configure")
    for interrupt in everywhere(repeats=1):
        scene = make()
        with interrupt:
            len(scene.cache)
        scene.check()


def test_any_operation_may_be_the_first_after_an_interrupt():
    make = damaged("new tenant")
    for name, operation in OPERATIONS.items():
        scene, repaired = make(), make()
        len(repaired.cache)
        with contextlib.suppress(KeyError):
            operation(scene)
        with contextlib.suppress(KeyError):
            operation(repaired)
        assert not scene.cache._store.postponed, name
        assert scene.cache.stats() == repaired.cache.stats() and scene.cache == repaired.cache, name
        scene.check(removes=name in REMOVALS)


def test_an_interrupted_store_of_exact_rounding():
    for interrupt in everywhere(repeats=1):
        cache = ReservedCache(3, reserves={"a": 1}, rounding="exact", seed=0)
        cache.update({("a", 0): 0, ("b", 0): 0, ("b", 1): 0})
        with interrupt:
            cache["c", 0] = 0
        fill(cache, "d", 3)
        assert ("a", 0) in cache and len(cache) == 3
        audit(cache)


def test_a_functions_count_and_ages_outlive_an_interrupt():
    for interrupt in everywhere():
        clock, runs = Clock(), itertools.count()
        cache = ReservedCache(2, reserves={"kept": 1}, timer=clock)
        kept, evicted = (
            reserved_cache(cache=cache, tenant="org", refresh_after=10)(lambda org, runs=runs: next(runs))
            for _ in range(2)
        )
        kept("kept"), evicted("b")
        clock.now = 9
        with interrupt:
            cache["c", 0] = 0
        cache["c", 1] = 0
        assert (kept.cache_info().currsize, evicted.cache_info().currsize) == (1, 0)
        clock.now = 10
        assert kept("kept") == 2


def test_a_change_that_was_put_off_is_made_in_spite_of_an_interrupt():
    for error in Interrupt, SoftLimit:
        for interrupt in everywhere(error=error):
            cache = ReservedCache(3)
            cache.update(x=0, y=0)
            cache._store.postponed += [functools.partial(cache.pop, key, None) for key in "xy"]
            with interrupt:
                cache["z"] = 0
            assert set(cache) <= {"z"}


def test_a_recording_outlives_an_interrupt(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "_BATCH_LINES", 1)
    for interrupt in everywhere(error=SoftLimit, repeats=1):
        cache = ReservedCache(3)
        with cache.recording(tmp_path / "trace"):
            with interrupt:
                cache["a", 0] = 0
            in_thread(cache.get, ("last", 0)).result(PATIENCE)
            events = list(map(json.loads, (tmp_path / "trace").read_text().splitlines()))
        assert events[-1]["tenant"] == "last", interrupt


def test_asking_whether_the_lock_is_free_never_keeps_it():
    lock = ReservedCache(1)._store.lock
    for interrupt in everywhere():
        with interrupt:
            lock.is_free()
        assert in_thread(lock.is_free).result(PATIENCE)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("name", ["new tenant", "configure"])
def test_another_thread_forks_during_an_operation(name):
    scene, places, children = Scene(), itertools.count(), []
    table, sizes = scene.cache._store.table, [0]

    def fork(frame):
        if next(places) % 29 == 0 or len(table) != sizes[-1]:
            sizes.append(len(table))
            children.append(in_thread(in_child, lambda: scene.check() is None).result(PATIENCE))

    with Places(fork):
        OPERATIONS[name](scene)
    assert children and all(children)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_real_signals_one_after_another():
    armed = []

    def handler(*_):
        if armed:
            raise Interrupt

    def child():
        rng, operations = random.Random(0), list(STORES.values())
        signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)  # since the alarm is taken
        signal.signal(signal.SIGALRM, handler)
        gc.disable()  # or a finalizer could swallow the interrupt
        for _ in range(300):
            scene, chosen = Scene(), rng.choice(operations)
            for _ in range(3):  # the later ones tend to arrive during the repair
                with contextlib.suppress(Interrupt, KeyError, NoRoomError):
                    try:
                        armed.append(True)
                        signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-6, 6e-5))
                        chosen(scene)
                    finally:
                        armed.clear()
            signal.setitimer(signal.ITIMER_REAL, 0)
            assert in_thread(scene.cache._store.lock.is_free).result(PATIENCE)
            scene.check()
        return True

    assert in_child(child)
