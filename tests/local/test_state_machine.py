"""Random operations, with the five promises checked from outside after each."""

import contextlib
import copy
import itertools
import math
import pickle

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from fairshare_cache import Cause, NoRoomError, ReservedCache
from fairshare_cache._core.keys import Pin

from ..audit import audit, rebuild
from ..fickle import CHANGES, Proxy, Row

tenants = st.sampled_from("abcd")
keys = st.tuples(tenants, st.integers(0, 5))
amounts = st.integers(0, 8) | st.sampled_from(["10%", "25%", "50%"])
spellings = st.sampled_from(["plain", "row", "proxy"])
changes = st.fixed_dictionaries(
    {},
    optional={
        "maxsize": st.integers(4, 16),
        "reserves": st.dictionaries(tenants, amounts, max_size=3),
        "default_reserve": st.just("auto") | amounts,
        "limits": st.dictionaries(tenants, st.integers(0, 10), max_size=2),
        "default_limit": st.none() | st.integers(3, 10),
    },
)


class Witness:
    """The clock and the removals, at module level so that a pickled cache still reaches them."""

    now = 0
    removals = []  # noqa: RUF012


class Unique(str):
    """A value that equals only itself and its copies, whatever its size."""

    serials = itertools.count()

    def __init__(self, _):
        self.serial = next(self.serials)

    def __eq__(self, other):
        return getattr(other, "serial", None) == self.serial

    __hash__ = str.__hash__


def now():
    return Witness.now


def note_removal(key, value, cause):
    Witness.removals.append((key, value, cause))


class Promises(RuleBasedStateMachine):
    @initialize(first=changes, seed=st.integers(0, 9), sized=st.booleans())
    def start(self, first, seed, sized):
        Witness.now, Witness.removals = 0, []
        self.cache = ReservedCache(12, len if sized else None, timer=now, on_remove=note_removal, seed=seed)
        self.size_of = len if sized else lambda value: 1
        self.values, self.deadlines, self.named = {}, {}, set()
        self.lookups = 0
        self.configure(first)

    def holding(self, tenant):
        return sum(self.size_of(value) for key, value in self.values.items() if key[0] == tenant)

    def stats(self, tenant):
        return self.cache.for_tenant(tenant).stats()

    def evicted(self):
        victims = [key for key, _, cause in Witness.removals if cause is Cause.EVICTED]
        Witness.removals.clear()
        return victims

    @rule(batch=st.lists(st.tuples(keys, st.integers(0, 5), st.none() | st.integers(1, 4)), max_size=8))
    def store(self, batch):
        for key, size, ttl in batch:
            self.store_one(key, "x" * size, ttl)

    def store_one(self, key, value, ttl):
        tenant, size = key[0], self.size_of(value)
        stats = {each: self.stats(each) for each in "abcd"} if ttl else None
        fixed = {each: self.reserves[each] for each in self.named}
        limit = self.limits[tenant]
        room = self.cache.maxsize - sum(
            min(self.holding(each), fixed[each]) for each in fixed if each != tenant
        )
        try:
            self.cache.set(key, value, ttl=ttl)
        except NoRoomError:
            assert size > min(limit, room)
            assert not self.evicted()
            return
        assert size <= min(limit, room)
        self.values[key] = value
        self.deadlines[key] = math.inf if ttl is None else Witness.now + ttl
        for victim in self.evicted():
            owner = victim[0]
            over_limit = self.holding(tenant) > limit
            assert over_limit or sum(map(self.holding, "abcd")) > self.cache.maxsize, (
                "evicted with room to spare"
            )
            assert owner == tenant or not over_limit
            if owner in fixed:
                assert self.holding(owner) > fixed[owner]
            elif stats and self.size_of is not len:
                # With unit sizes a moving reserve never has to give way, though the store may move it.
                least = min(stats[owner].reserve, self.stats(owner).reserve)
                assert self.holding(owner) > least or self.default_is_shared
            del self.values[victim]

    @rule(batch=st.lists(keys, max_size=12), repeat=st.integers(1, 4))
    def read(self, batch, repeat):
        for key in batch * repeat:
            assert self.cache.get(key) == self.values.get(key)
            self.lookups += 1

    @rule(key=keys)
    def delete(self, key):
        assert self.cache.for_tenant(key[0]).pop(key[1], None) == self.values.pop(key, None)

    @rule()
    def popitem(self):
        if self.values:
            key, value = self.cache.popitem()
            assert self.values.pop(key) == value

    @rule(tenant=tenants)
    def clear_tenant(self, tenant):
        self.cache.for_tenant(tenant).clear()
        self.values = {key: value for key, value in self.values.items() if key[0] != tenant}

    @rule(key=keys, size=st.integers(0, 5))
    def wait_then_store(self, key, size):
        """No invariant runs in between, so it is the store that must find the expired room."""
        Witness.now += 1
        self.values = {key: value for key, value in self.values.items() if self.deadlines[key] > Witness.now}
        self.store_one(key, "x" * size, None)

    @rule(change=changes)
    def configure(self, change):
        try:
            self.cache.configure(**change)
        except ValueError:
            assert not self.evicted()
        else:
            if "reserves" in change:
                self.named = set(change["reserves"] or ())
            if "default_reserve" in change:
                self.default_is_shared = change["default_reserve"] != "auto"
        self.follow_settings()

    @rule(
        tenant=tenants,
        change=st.fixed_dictionaries({}, optional=dict.fromkeys(["reserve", "limit"], st.none() | amounts)),
    )
    def configure_tenant(self, tenant, change):
        before = self.cache.tenant_stats()
        try:
            self.cache.configure_tenant(tenant, **change)
        except ValueError:
            assert not self.evicted() and self.cache.tenant_stats() == before
        else:
            if "reserve" in change:
                self.named = self.named - {tenant} if change["reserve"] is None else self.named | {tenant}
            for setting, amount in change.items():
                assert type(amount) is not int or getattr(self.stats(tenant), setting) == amount
        self.follow_settings()

    def follow_settings(self):
        stats = {tenant: self.stats(tenant) for tenant in "abcd"}
        self.reserves = {tenant: each.reserve for tenant, each in stats.items()}
        self.limits = {
            tenant: math.inf if each.limit is None else each.limit for tenant, each in stats.items()
        }
        for victim in self.evicted():
            owner = victim[0]
            too_full = sum(map(self.holding, "abcd")) > self.cache.maxsize
            assert too_full or self.holding(owner) > self.limits[owner]
            assert owner not in self.named or self.holding(owner) > self.reserves[owner]
            del self.values[victim]

    default_is_shared = False

    @rule(
        batch=st.lists(st.tuples(keys, spellings, spellings, st.none() | st.integers(1, 2)), max_size=10),
        change=st.sampled_from(CHANGES),
        becomes=keys,
        events=st.lists(
            st.sampled_from(["evict", "expire", "clear", "repair", "copy", "configure"]), max_size=3
        ),
    )
    def store_under_keys_that_then_change(self, batch, change, becomes, events):
        """Entries may be lost, but none may answer for another key, and nothing may raise."""
        rows, proxies = [], []

        def spelt(part, spelling):
            if spelling == "row":
                rows.append(part := Row(part))
            elif spelling == "proxy":
                proxies.append(part := Proxy(part))
            return part

        def store(key, ttl=None):
            plain, value = tuple(getattr(part, "value", part) for part in key), Unique("x")
            with contextlib.suppress(NoRoomError):
                self.cache.set(key, value, ttl=ttl)
                self.values[plain], self.deadlines[plain] = value, Witness.now + (ttl or math.inf)

        for key, *how, ttl in batch:
            store(tuple(map(spelt, key, how)), ttl)
        for each in (*rows, *proxies):
            each.change(change, becomes[type(each.value) is int])
        for event in events:
            if event == "evict":
                for number in range(6):
                    store((becomes[0], number))
            elif event == "expire":
                Witness.now += 2
            elif event == "clear":
                self.cache.for_tenant(becomes[0]).clear()
                self.values = {key: value for key, value in self.values.items() if key[0] != becomes[0]}
            elif event == "repair":
                rebuild(self.cache)
            elif event == "copy":
                self.cache = copy.copy(self.cache)
            else:
                self.cache.configure()
            audit(self.cache)
        for key in itertools.product("abcd", range(6)):
            found = self.cache.get(key)
            self.lookups += 1
            assert found is None or (found == self.values[key] and self.deadlines[key] > Witness.now)
        assert sum(each.entries for each in self.cache.tenant_stats().values()) == len(self.cache)
        self.values = {key: self.values[key] for key in self.cache}
        Witness.removals.clear()

    @rule(clone=st.sampled_from([copy.copy, copy.deepcopy, lambda cache: pickle.loads(pickle.dumps(cache))]))
    def continue_with_a_copy(self, clone):
        # A tenant that has changed is kept only in the totals.
        before = {name: each for name, each in self.cache.tenant_stats().items() if type(name) is not Pin}
        self.cache = clone(self.cache)
        assert self.cache.tenant_stats() == before

    @invariant()
    def totals_add_up(self):
        assert dict(self.cache.items()) == self.values
        total = self.cache.stats()
        assert total.size == self.cache.currsize == sum(map(self.holding, "abcd")) <= self.cache.maxsize
        assert total.hits + total.misses == self.lookups
        assert all(self.stats(each).size == self.holding(each) <= self.limits[each] for each in "abcd")
        audit(self.cache)


TestPromises = Promises.TestCase
TestPromises.settings = settings(max_examples=120, stateful_step_count=40)
