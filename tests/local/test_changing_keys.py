"""The mapping, with keys and tenants that change after they are stored."""

import copy
import dataclasses
import os
import pickle
import threading
from collections import namedtuple
from contextvars import ContextVar

import pytest
from cachetools.keys import hashkey
from werkzeug.local import LocalProxy

from fairshare_cache import ReservedCache

from ..audit import is_changing
from ..fickle import CHANGES, Proxy, Row
from ..support import PATIENCE, Value, fill, in_child, in_thread

Pair = namedtuple("Pair", "tenant user")


@dataclasses.dataclass(frozen=True)
class Query:
    user: object


SHAPES = {
    "alone": lambda part: part,
    "as the tenant": lambda part: (part, 1),
    "nested": lambda part: ("acme", (1, frozenset([part]))),
    "in a named tuple": lambda part: Pair("acme", part),
    "in a cachetools key": lambda part: hashkey("acme", part),
    "in a dataclass": lambda part: ("acme", Query(part)),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_a_proxy_stands_for_the_object_behind_it_at_the_time(shape):
    who, cache = ContextVar("who"), ReservedCache(5, seed=0)
    user, users = LocalProxy(who), [Value() for _ in range(3)]
    for number in range(300):
        who.set(users[number % 3] if number % 2 else Value())  # a new one soon has an old one's address
        name = vars(who.get()).setdefault("name", number)
        assert cache.setdefault(shape(user), name) == name
    who.set(users[0])
    cache[shape(user)] = "first"
    who.set(users[1])
    assert cache[shape(users[0])] == "first" and cache.stats().hits > 20


def test_a_proxy_that_cannot_be_seen_through_is_refused_with_the_way_round():
    class Opaque:
        __class__ = Value

        def __hash__(self):
            return 1

    with pytest.raises(TypeError, match="Pass that object itself"):
        ReservedCache(1)["acme", Opaque()] = 0


def test_a_proxy_finds_a_key_that_compares_only_with_its_own_type():
    class Strict(Row):
        __hash__ = Row.__hash__

        def __eq__(self, other):
            return type(other) is Strict and other.value == self.value

    cache, user = ReservedCache(1), Proxy(Strict(1))
    cache[user] = "stored"
    assert cache.pop(user) == "stored"


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("options", [{}, {"default_reserve": 0, "rounding": "exact"}])
def test_a_changed_key_is_evicted_like_any_other(change, shape, options):
    cache, row = ReservedCache(2, seed=0, **options), Row(1)
    cache[shape(row)] = "one"
    row.change(change, 2)
    if shape is not SHAPES["nested"]:  # a frozenset remembers its members' hashes
        assert cache.get(shape(Row(2))) is None
    fill(cache, "other", 30)
    assert list(cache.values()) == [0, 0]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each)), dict]
)
def test_a_copy_never_files_a_value_under_what_its_key_became(change, clone):
    cache, key, tenant = ReservedCache(9), Row(1), Row("a")
    cache["b", key] = cache[tenant, 0] = "changed"
    cache["b", Row(2)] = cache["c", 0] = "kept"
    key.change(change, 2), tenant.change(change, "c")
    assert dict(clone(cache)) == {("b", 2): "kept", ("c", 0): "kept"}


def test_two_keys_that_become_equal_are_still_removed_apart():
    class Colliding(Row):
        def __hash__(self):
            return 0

    cache, first, second = ReservedCache(9), Colliding(1), Colliding(2)
    cache.set(first, "first"), cache.set(second, "second", tags=["second"])
    second.value = 1
    assert cache.invalidate_tag("second") == 1 and list(cache.values()) == ["first"]


@pytest.mark.parametrize("change", CHANGES)
def test_a_named_tenant_that_changes_troubles_nobody(change):
    gone = Row("gone")
    cache = ReservedCache(10, reserves={gone: 3, "acme": 2})
    fill(cache, gone, 3)
    fill(cache, "acme", 2)
    gone.change(change, "acme")
    fill(cache, "new", 20)
    stats = cache.tenant_stats()
    assert (len(stats), stats["acme"].entries, cache.stats().entries) == (3, 2, 10)
    assert [name for name in stats if "formerly" in repr(name)]
    assert copy.copy(cache).stats().reserve <= 10
    cache.configure(maxsize=20)
    assert cache.tenant_stats()["acme"].reserve == 2


@pytest.mark.parametrize("remove", [lambda view: view.clear(), lambda view: view.invalidate_tag("tag")])
def test_a_tenant_is_cleared_after_the_first_object_that_named_it_has_changed(remove):
    cache, first = ReservedCache(9), Row("acme")
    cache[first, 1] = 0
    cache.set((Row("acme"), 2), "stale", tags=["tag"])
    first.change("mutate", "a copy of acme")
    remove(cache.for_tenant(Row("acme")))
    assert (Row("acme"), 2) not in cache


def test_a_reserve_follows_the_object_in_the_settings():
    cache, first = ReservedCache(9), Row("acme")
    cache[first, 1] = 0
    cache.configure(reserves={Row("acme"): 4})
    first.change("raise")
    assert cache.for_tenant(Row("acme")).stats().reserve == 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_repair_after_a_fork_files_nothing_under_a_changed_key():
    inside, release = threading.Event(), threading.Event()
    cache, row = ReservedCache(3), Row(1)

    class Slow:
        def __hash__(self):
            if is_changing(cache):
                inside.set()
                release.wait(PATIENCE)
            return 0

    cache["a", row] = "one"
    row.change("mutate", 2)
    storing = in_thread(cache.__setitem__, Slow(), 0)
    assert inside.wait(PATIENCE)
    assert in_child(lambda: cache.get(("a", 2)) is None and cache.stats().entries == 1)
    release.set()
    storing.result(PATIENCE)
