"""What every back end's mapping must do. Subclass these, and supply a `make(maxsize, **options)` fixture."""

import itertools
import math
import random
from contextvars import ContextVar
from datetime import timedelta

import cachetools
import pytest

from fairshare_cache import SHARED, NoRoomError, TenantError
from fairshare_cache._core import batches
from fairshare_cache._core.tags import MOST_TAGS

from .support import fill, held


class MappingContract:
    """Unit sizes and fixed reserves, in caches of at most 10 entries."""

    def test_stores_overwrites_and_deletes(self, make):
        cache = make(4)
        cache["a", 1] = "one"
        cache["plain"] = None
        cache["a", 1] = "uno"
        assert (cache["a", 1], cache["plain"], len(cache), cache.currsize) == ("uno", None, 2, 2)
        del cache["a", 1]
        assert list(cache) == ["plain"]
        assert cache.maxsize == 4

    def test_an_absent_key(self, make):
        cache = make(4)
        for operation in cache.__getitem__, cache.__delitem__, cache.pop:
            with pytest.raises(KeyError):
                operation("absent")
        assert (cache.get("absent"), cache.get("absent", 1), cache.pop("absent", 2)) == (None, 1, 2)
        assert "absent" not in cache

    def test_the_rest_of_a_mutable_mapping(self, make):
        cache = make(4)
        cache.update({"x": 1, "y": 2})
        assert (cache.setdefault("x", 5), cache.setdefault("z", 3)) == (1, 3)
        assert dict(cache.items()) == {"x": 1, "y": 2, "z": 3}
        assert sorted(cache.values()) == [1, 2, 3]
        assert cache.pop("y") == 2
        cache.clear()
        assert (len(cache), cache.currsize) == (0, 0)

    def test_popitem_takes_reserved_entries_last(self, make):
        cache = make(6, reserves={"a": 2}, default_reserve=0)
        fill(cache, "a", 2)
        fill(cache, "b", 3)
        assert [cache.popitem()[0][0] for _ in range(5)] == ["b", "b", "b", "a", "a"]
        with pytest.raises(KeyError):
            cache.popitem()

    def test_never_exceeds_maxsize_and_keeps_the_newest(self, make):
        cache = make(5)
        for key in range(40):
            cache["t", key] = key
            assert len(cache) == min(key + 1, 5)
            assert ("t", key) in cache

    def test_an_overwrite_evicts_nothing(self, make):
        cache = make(4)
        fill(cache, "a", 4)
        fill(cache, "a", 4, value=1)
        assert list(cache.values()) == [1] * 4
        assert cache.stats().evictions == 0

    @pytest.mark.parametrize("reserve", [4, "40%"])
    def test_a_reserve_holds_against_a_scan(self, make, reserve):
        cache = make(10, reserves={"quiet": reserve})
        fill(cache, "quiet", 4)
        fill(cache, "noisy", 60)
        assert all(("quiet", key) in cache for key in range(4))
        assert held(cache, "noisy") == 6

    def test_an_idle_reserve_is_lent_and_comes_back(self, make):
        cache = make(8, reserves={"owner": 5})
        fill(cache, "borrower", 20)
        assert held(cache, "borrower") == 8
        for count in range(1, 6):
            cache["owner", count] = 0
            assert held(cache, "owner") == count
        assert cache.tenant_stats()["borrower"].evicted_by_others == 5

    def test_promises_survive_deletes_from_a_cold_start(self, make):
        reserves = {"a": 3, "b": 2, "c": 0}
        cache = make(7, reserves=reserves, default_reserve=0)
        rng = random.Random(1)
        for _ in range(250):
            key = rng.choice("abc"), rng.randrange(7)
            before = set(cache)
            if rng.random() < 0.25:
                cache.pop(key, None)
            elif cache.get(key) is None:
                cache[key] = 1
                lost = before - set(cache)
                assert len(lost) == (len(before) == 7)
                for owner, _ in lost:
                    assert sum(tenant == owner for tenant, _ in before | {key}) > reserves[owner]

    def test_tenants_never_share_a_key(self, make):
        cache = make(6)
        keys = [("a:b", "c"), ("a", "b:c"), ("b", "c"), "c"]
        cache.update({key: number for number, key in enumerate(keys)})
        assert [cache[key] for key in keys] == [0, 1, 2, 3]

    def test_the_default_tenant_of_a_key(self, make):
        cache = make(6)
        cache.update({("a", 1, 2): 0, ("a",): 0, (7, 1): 0, (): 0, "text": 0})
        assert {name: stats.entries for name, stats in cache.tenant_stats().items()} == {
            "a": 2,
            7: 1,
            SHARED: 2,
        }

    def test_statistics(self, make):
        cache = make(3, reserves={"a": 2}, default_reserve=0)
        fill(cache, "a", 2)
        fill(cache, "b", 3)
        assert (cache["a", 0], cache.get(("a", 1)), cache.get(("a", 9)), cache.get(("b", 0))) == (
            0,
            0,
            None,
            None,
        )
        a, b, total = cache.tenant_stats()["a"], cache.tenant_stats()["b"], cache.stats()
        assert (a.hits, a.misses, a.entries, a.size, a.reserve, a.limit) == (2, 1, 2, 2, 2, None)
        assert (b.evictions, b.evicted_by_others, b.misses) == (2, 0, 1)
        assert (total.hits, total.misses, total.hit_ratio, total.evictions, total.entries) == (
            2,
            2,
            0.5,
            2,
            3,
        )

    def test_looking_counts_nothing(self, make):
        cache = make(3)
        cache["a", 1] = 5
        assert ("a", 1) in cache and ("a", 2) not in cache
        assert (("a", 1), 5) in cache.items() and 5 in cache.values()
        assert list(cache.items()) == [(("a", 1), 5)] and repr(cache)
        assert (cache.stats().hits, cache.stats().misses) == (0, 0)

    def test_a_view_is_the_tenants_keys(self, make):
        cache = make(8)
        view = cache.for_tenant("a")
        view["x"] = 1
        cache.update({("a", "y"): 2, ("b", "x"): 3, ("a", "long", "key"): 4})
        assert (cache["a", "x"], view["y"], dict(view.items()), len(view)) == (1, 2, {"x": 1, "y": 2}, 2)
        assert view.stats().entries == 3
        assert view.pop("x") == 1 and "x" not in view
        view.clear()
        assert list(cache) == [("b", "x")]

    def test_a_view_follows_a_context_variable(self, make):
        variable = ContextVar("org")
        view = make(8).for_tenant(variable)
        with pytest.raises(TenantError, match="org"):
            view["x"] = 1
        variable.set("a")
        view["x"] = 1
        variable.set("b")
        assert "x" not in view
        variable.set(None)
        with pytest.raises(TenantError):
            view.get("x")

    def test_the_shared_view_passes_keys_unchanged(self, make):
        cache = make(8)
        cache["a", 1] = "private"
        view = cache.for_tenant(SHARED)
        view["plain"] = 1
        assert (cache["plain"], list(view), view.get(("a", 1))) == (1, ["plain"], None)
        with pytest.raises(TenantError, match="'a'"):
            view["a", 1] = "overwritten"
        with pytest.raises(KeyError):
            del view["a", 1]

    def test_a_custom_tenant_of(self, make):
        cache = make(4, reserves={"a": 2}, tenant_of=lambda key: key.partition(":")[0])
        cache.for_tenant("a").update({"a:1": 1, "a:2": 2})
        cache.update({f"b:{key}": key for key in range(20)})
        assert sorted(cache.for_tenant("a")) == ["a:1", "a:2"]
        assert "b:19" in cache and "b:19" not in cache.for_tenant("a")
        with pytest.raises(TenantError):
            cache.for_tenant("a")["b:1"] = 0

    def test_a_failed_store_changes_nothing(self, make):
        cache = make(3, tenant_of=lambda key: {"a": "a", "unhashable": []}[key[0]])
        fill(cache, "a", 3)
        before = dict(cache.items()), cache.stats()
        for key in ("unknown", 1), ("unhashable", 1):
            with pytest.raises(TenantError):
                cache[key] = 0
        with pytest.raises(TypeError):
            cache["a", []] = 0
        assert (dict(cache.items()), cache.stats()) == before

    def test_works_under_cachetools_cached(self, make):
        cache = make(4, reserves={"a": 1})
        calls = []

        @cachetools.cached(cache)
        def load(org, key):
            calls.append((org, key))
            return key

        assert [load("a", 1), *(load("b", key) for key in range(9)), load("a", 1)] == [1, *range(9), 1]
        assert calls.count(("a", 1)) == 1


class LimitsAndSizesContract:
    """Limits, sizes, default reserves and live changes."""

    def test_a_maxsize_of_zero_or_infinity(self, make):
        with pytest.raises(ValueError, match="too large"):
            make(0)["key"] = 1
        cache = make(math.inf, reserves={"a": 1})
        fill(cache, "b", 50)
        assert len(cache) == 50

    @pytest.mark.parametrize("options", [{"limits": {"a": 3}}, {"default_limit": "30%", "limits": {"b": 7}}])
    def test_at_its_limit_a_tenant_replaces_only_its_own(self, make, options):
        cache = make(10, **options)
        fill(cache, "b", 7)
        fill(cache, "a", 30)
        assert (held(cache, "a"), held(cache, "b"), cache.tenant_stats()["a"].limit) == (3, 7, 3)

    def test_full_reserves_refuse_an_outsider(self, make):
        cache = make(4, reserves={"a": "50%", "b": "50%"})
        fill(cache, "a", 2)
        cache["c", 0] = 0
        fill(cache, "b", 2)
        with pytest.raises(NoRoomError, match="reserves"):
            cache["c", 1] = 0
        assert (len(cache), cache.tenant_stats()["c"].refusals) == (4, 1)

    def test_sizes_add_up(self, make):
        cache = make(10, getsizeof=len)
        cache.update({"x": "123", "y": "1234"})
        cache["x"] = "123456"
        assert cache.currsize == 10
        cache["z"] = "1234567890"
        assert (list(cache), cache.currsize) == (["z"], 10)

    def test_a_refused_overwrite_keeps_the_old_value(self, make):
        cache = make(10, getsizeof=len, reserves={"a": 6}, limits={"c": 2})
        cache.update({("a", 0): "12345", ("b", 0): "12", ("c", 0): "1"})
        before = dict(cache.items())
        for key, size in (("a", 0), 11), (("b", 0), 6), (("c", 0), 3):
            with pytest.raises(NoRoomError, match=f"size is {size}"):
                cache[key] = "x" * size
        assert dict(cache.items()) == before
        cache["b", 0] = "12345"
        assert cache["a", 0] == "12345"

    def test_a_tenant_that_outgrows_its_reserve_replaces_its_own(self, make):
        cache = make(10, getsizeof=len, reserves={"a": 6, "b": 4})
        cache.update({("a", 0): "12345", ("b", 0): "1234"})
        cache["a", 1] = "123"
        assert set(cache) == {("a", 1), ("b", 0)}

    @pytest.mark.parametrize("size", [-1, math.nan, "3", None])
    def test_a_nonsense_size_names_getsizeof(self, make, size):
        cache = make(2, getsizeof=lambda value: value)
        cache["kept"] = 2
        with pytest.raises((TypeError, ValueError), match="getsizeof"):
            cache["bad"] = size
        assert dict(cache.items()) == {"kept": 2}

    def test_a_default_reserve_holds(self, make):
        cache = make(10, default_reserve=3)
        fill(cache, "a", 3)
        fill(cache, "b", 3)
        fill(cache, "noisy", 50)
        assert [held(cache, tenant) for tenant in ("a", "b", "noisy")] == [3, 3, 4]

    def test_a_default_reserve_shrinks_to_an_equal_share(self, make):
        cache = make(12, default_reserve=6)
        for tenant in "abcd":
            fill(cache, tenant, 6)
        assert [(stats.size, stats.reserve) for stats in cache.tenant_stats().values()] == [(3, 3)] * 4

    def test_tenants_take_turns_to_lose_when_they_outnumber_the_places(self, make):
        cache = make(20, default_reserve=5)
        cache.update({(f"z{number}", 0): 1 for number in range(20)})
        for number in range(100):
            cache[f"a{number}", 0] = cache[f"a{number}", 1] = 1
        assert sum(tenant.startswith("z") for tenant, _ in cache) < 5

    def test_a_default_reserve_gives_way_before_a_refusal(self, make):
        cache = make(10, getsizeof=len, reserves={"named": 2}, default_reserve=4)
        cache.update({("named", 0): "12", ("a", 0): "12", ("b", 0): "12"})
        cache["c", 0] = "12345678"
        assert set(cache) == {("named", 0), ("c", 0)}

    def test_a_named_reserve_never_gives_way_even_if_it_is_the_largest(self, make):
        cache = make(10, getsizeof=len, reserves={"named": 5}, default_reserve=2)
        cache.update({("named", 0): "12345", ("a", 0): "12"})
        cache["b", 0] = "12345"
        assert set(cache) == {("named", 0), ("b", 0)}

    def test_one_tenant_per_key(self, make):
        cache = make(5, default_reserve=2, tenant_of=lambda key: key)
        cache.update({key: key for key in range(40)})
        assert len(cache) == 5 and 39 in cache

    def test_configure_moves_a_reserve(self, make):
        cache = make(10, reserves={"a": 10})
        fill(cache, "a", 10)
        cache.configure(reserves={"a": 5, "b": 5})
        assert len(cache) == 10
        fill(cache, "b", 8)
        assert (held(cache, "a"), held(cache, "b")) == (5, 5)

    def test_configure_evicts_no_more_than_it_needs(self, make):
        cache = make(20, reserves={"a": "50%"}, default_reserve=0)
        fill(cache, "a", 10)
        fill(cache, "b", 10)
        cache.configure(maxsize=16, limits={"b": 7})
        assert (len(cache), cache.maxsize, cache.tenant_stats()["a"].reserve) == (16, 16, 8)
        assert held(cache, "a") >= 8 and held(cache, "b") <= 7

    def test_a_bad_configure_changes_nothing(self, make):
        cache = make(10, reserves={"a": 8})
        fill(cache, "a", 10)
        with pytest.raises(ValueError, match=r"8.*5"):
            cache.configure(maxsize=5, default_limit=9)
        assert (len(cache), cache.maxsize, cache.tenant_stats()["a"].limit) == (10, 10, None)


class OneTenantContract:
    """`configure_tenant`."""

    @staticmethod
    def terms(cache, tenant):
        stats = cache.for_tenant(tenant).stats()
        return stats.reserve, stats.limit

    @pytest.mark.parametrize("default_reserve", ["auto", 0, 10])
    def test_a_new_reserve_protects_at_once_and_a_removed_one_does_not(self, make, default_reserve):
        cache = make(10, default_reserve=default_reserve)
        fill(cache, "a", 8)
        cache.configure_tenant("a", reserve=8)
        fill(cache, "b", 50)
        assert (held(cache, "a"), held(cache, "b")) == (8, 2)
        cache.configure_tenant("a", reserve=None)
        cache.configure_tenant("b", reserve=10)
        fill(cache, "b", 10, start=50)
        assert (held(cache, "a"), held(cache, "b")) == (0, 10)

    def test_a_new_limit_evicts_only_that_tenants_excess(self, make):
        cache = make(10)
        fill(cache, "a", 6)
        fill(cache, "b", 4)
        cache.configure_tenant("a", limit=2)
        assert (held(cache, "a"), held(cache, "b"), cache.stats().evictions) == (2, 4, 4)
        cache.configure_tenant("a", limit=None)
        fill(cache, "a", 4, start=6)
        assert (held(cache, "a"), held(cache, "b")) == (6, 4)

    def test_what_is_left_out_stays_and_none_restores_the_default(self, make):
        cache = make(20, reserves={"a": 2, "b": 3}, limits={"b": 4}, default_reserve=1, default_limit=9)
        for change, terms in [
            ({}, (2, 9)),
            ({"limit": 12}, (2, 12)),
            ({"reserve": 0}, (0, 12)),
            ({"reserve": None}, (1, 12)),
            ({"reserve": 15, "limit": 16}, (15, 16)),
            ({"reserve": None, "limit": None}, (1, 9)),
        ]:
            cache.configure_tenant("a", **change)
            assert (self.terms(cache, "a"), self.terms(cache, "b")) == (terms, (3, 4))

    def test_percentages_follow_maxsize_until_configure_replaces_them(self, make):
        cache = make(20, default_reserve=0)
        cache.configure_tenant("a", reserve="25%", limit="50%")
        cache.configure(maxsize=40)
        assert self.terms(cache, "a") == (10, 20)
        cache.configure(reserves={"b": 40})
        assert self.terms(cache, "a") == (0, 20)
        cache.configure(limits=None)
        assert self.terms(cache, "a") == (0, None)

    def test_the_others_equal_share_follows_the_unreserved_room(self, make):
        cache = make(12, default_reserve=12)
        for tenant in "abc":
            fill(cache, tenant, 4)
        cache.configure_tenant("new", reserve=6)
        fill(cache, "new", 20)
        assert [held(cache, tenant) for tenant in ("a", "b", "c", "new")] == [2, 2, 2, 6]
        cache.configure_tenant("a", reserve=0)
        assert self.terms(cache, "b") == (3, None)

    @pytest.mark.parametrize(
        ("tenant", "change", "error", "message"),
        [
            ("new", {"reserve": 4, "limit": 5}, ValueError, "other tenants' reserves leave 3 of"),
            ("a", {"reserve": 7, "limit": 7}, ValueError, "other tenants' reserves leave 6 of"),
            ("a", {"limit": 2}, ValueError, "3, is above its limit of 2"),
            ("b", {"limit": None}, ValueError, "4, is above its limit of 3"),
            ("a", {"reserve": math.inf}, ValueError, "finite"),
            ("a", {"reserve": 0.2}, ValueError, '"20%"'),
            ("a", {"reserve": 0, "limit": -1}, ValueError, "limit must be zero or more"),
            ("a", {"reserve": "auto"}, ValueError, "percentage"),
            ("a", {"reserve": True}, TypeError, "must be a number"),
            (None, {"reserve": 1}, TenantError, "no tenant"),
            ([], {"reserve": 1}, TenantError, "hashable"),
        ],
    )
    def test_a_refused_change_changes_nothing(self, make, tenant, change, error, message):
        cache = make(10, reserves={"a": 3, "b": 4}, limits={"b": 4}, default_limit=3)
        for each in "abc":
            fill(cache, each, 3)
        before = cache.tenant_stats()
        with pytest.raises(error, match=message):
            cache.configure_tenant(tenant, **change)
        assert cache.tenant_stats() == before
        cache.configure_tenant("c", reserve=3)

    def test_a_context_variable_stands_for_its_tenant(self, make):
        cache, current = make(10), ContextVar("current")
        with pytest.raises(TenantError, match="not set"):
            cache.configure_tenant(current, reserve=2)
        current.set("a")
        cache.configure_tenant(current, reserve=2)
        assert self.terms(cache, "a") == (2, None)

    @pytest.mark.parametrize("default_reserve", [0, "30%"])
    def test_it_ends_in_the_same_settings_as_configure(self, make, default_reserve):
        """The two runs follow each other, since a back end may give both caches the same entries."""

        def run(change_one):
            rng, seen = random.Random(0), []
            cache = make(20, default_reserve=default_reserve, default_limit=12)
            cache.clear()
            cache.configure(maxsize=20, reserves=None, limits=None)
            given = {"reserve": {}, "limit": {}}
            for _ in range(80):
                tenant = rng.choice("abcd")
                amounts = [None, 0, 2, 5, 9, 14, "10%", "45%"]
                change = {name: rng.choice(amounts) for name in given if rng.random() < 0.6}
                after = {
                    name: given[name] | {tenant: change.get(name, given[name].get(tenant))} for name in given
                }
                try:
                    change_one(cache, tenant, change, after)
                    given = after
                    if rng.random() < 0.2:
                        cache.configure(maxsize=rng.choice([20, 25]))
                except ValueError:
                    seen.append("refused")
                seen.append([self.terms(cache, each) for each in "abcd"])
            return seen

        def whole(cache, tenant, change, after):
            named = {
                f"{name}s": {t: each for t, each in after[name].items() if each is not None} for name in after
            }
            cache.configure(**named)

        seen = run(lambda cache, tenant, change, after: cache.configure_tenant(tenant, **change))
        assert seen == run(whole) and 5 < seen.count("refused") < 60


class TagsContract:
    def test_a_view_invalidates_only_its_tenants_tag(self, make):
        cache = make(10)
        for tenant in "ab":
            cache.set((tenant, "profile"), 1, tags=["user:42"])
            cache.for_tenant(tenant).set("inbox", 1, tags=("user:42", "mail", "mail"))
            cache.set((tenant, "other"), 1, tags=["user:4"])
        assert [cache.for_tenant("a").invalidate_tag("user:42") for _ in range(2)] == [2, 0]
        assert (list(cache.for_tenant("a")), held(cache, "b")) == (["other"], 3)
        assert (cache.invalidate_tag("mail"), cache.invalidate_tag("user:4"), len(cache)) == (1, 2, 1)
        assert (cache.stats().evictions, cache.stats().hits, cache.stats().misses) == (0, 0, 0)

    def test_an_overwrite_replaces_the_tags(self, make):
        cache = make(4)
        cache.set("x", 1, tags=["old", "both"])
        cache.set("x", 2, tags=["both", "new"])
        cache.set("y", 1, tags=["old"])
        cache["y"] = 2
        assert (cache.invalidate_tag("old"), cache.invalidate_tag("both"), list(cache)) == (0, 1, ["y"])

    def test_tags_go_with_their_entry_however_it_leaves(self, make):
        cache = make(4)
        for key in range(20):
            cache.set(("a", key), 1, tags=["all", f"only:{key}"])
        del cache["a", 19]
        cache.popitem()
        cache["a", 19] = "untagged"
        assert (cache.invalidate_tag("only:19"), cache.invalidate_tag("all"), len(cache)) == (0, 2, 1)

    def test_any_text_is_a_tag_and_matches_only_itself(self, make):
        cache = make(10)
        tags = ["", "*", "a", "A", "a\0", "\udc80", "é" * 5000]
        for tag in tags:
            cache.set(("t", tag), 1, tags=iter([tag]))
        assert [cache.invalidate_tag(tag) for tag in tags] == [1] * len(tags)

    def test_bad_tags_change_nothing(self, make):
        cache = make(4)
        cache.set("x", 1, tags=map(str, range(MOST_TAGS)))
        for tags, error in (
            ("user", TypeError),
            ([42], TypeError),
            (map(str, range(MOST_TAGS + 1)), ValueError),
        ):
            with pytest.raises(error, match="tag"):
                cache.set("x", 2, tags=tags)
        with pytest.raises(TypeError, match="tag"):
            cache.add("y", 2, tags="user")
        with pytest.raises(TypeError, match="tag"):
            cache.invalidate_tag(["0"])
        assert (dict(cache.items()), cache.invalidate_tag("0")) == ({"x": 1}, 1)


def raises_key_error(function, *args):
    with pytest.raises(KeyError):
        function(*args)
    return True


SIGNS_OF_ABSENCE = {
    "in": lambda cache: ("a", 1) not in cache,
    "get": lambda cache: cache.get(("a", 1)) is None,
    "pop": lambda cache: cache.pop(("a", 1), None) is None,
    "setdefault": lambda cache: cache.setdefault(("a", 1), "new") == "new",
    "len": lambda cache: len(cache) == 0,
    "currsize": lambda cache: cache.currsize == 0,
    "keys": lambda cache: not list(cache),
    "items": lambda cache: not list(cache.items()),
    "in items": lambda cache: (("a", 1), "old") not in cache.items(),
    "repr": lambda cache: "old" not in repr(cache),
    "view": lambda cache: not list(cache.for_tenant("a")),
    "stats": lambda cache: cache.stats().entries == 0,
    "tenant_stats": lambda cache: cache.tenant_stats()["a"].expirations == 1,
    "expire": lambda cache: cache.expire() == [(("a", 1), "old")],
    "popitem": lambda cache: raises_key_error(cache.popitem),
    "del": lambda cache: raises_key_error(cache.__delitem__, ("a", 1)),
}


class LifetimesContract:
    """It also needs an `advance(seconds)` fixture, which moves the clock of the caches from `make`."""

    @pytest.mark.parametrize("ttl", [10, timedelta(seconds=10), lambda key, value: value])
    def test_a_lifetime_runs_from_the_write(self, make, advance, ttl):
        cache = make(4, ttl=ttl)
        cache["key"] = 10
        advance(9)
        assert [cache["key"] for _ in range(4)] == [10] * 4
        advance(1)
        assert raises_key_error(cache.__getitem__, "key")
        for seconds in 5, 9:
            cache["key"] = 10
            advance(seconds)
        assert cache.get("key") == 10

    @pytest.mark.parametrize("sign", SIGNS_OF_ABSENCE)
    def test_an_expired_entry_is_absent(self, make, advance, sign):
        cache = make(4, ttl=1)
        cache["a", 1] = "old"
        assert [cache["a", 1] for _ in range(3)] == ["old"] * 3
        advance(1)
        assert SIGNS_OF_ABSENCE[sign](cache) and cache.stats().expirations == 1

    def test_an_entry_can_have_a_lifetime_of_its_own(self, make, advance):
        cache = make(4, ttl=10)
        cache.set("short", 0, ttl=1)
        cache.set("usual", 0)
        cache.set("endless", 0, ttl=None)
        cache.for_tenant("a").set("long", 0, ttl=timedelta(minutes=1))
        for seconds, left in (1, 3), (9, 2), (50, 1), (10**9, 1):
            advance(seconds)
            assert len(cache) == left

    @pytest.mark.parametrize("seconds", [0, -5])
    def test_a_value_that_is_already_out_of_date_evicts_nothing(self, make, seconds):
        cache = make(2, ttl=lambda key, value: value)
        cache.update({"a": None, "b": math.inf})
        cache["c"] = seconds
        assert sorted(cache) == ["a", "b"]
        cache["a"] = seconds
        assert (list(cache), cache.stats().expirations) == (["b"], 2)

    @pytest.mark.parametrize("result", ["soon", math.nan, True])
    def test_a_nonsense_lifetime_is_named(self, make, result):
        cache = make(1, ttl=lambda key, value: value)
        cache["kept"] = None
        with pytest.raises((TypeError, ValueError), match="ttl"):
            cache["bad"] = result
        assert list(cache) == ["kept"]

    def test_expire_returns_all_that_has_expired(self, make, advance):
        cache = make(100, ttl=lambda key, value: value)
        cache.update({"gone": -1, "never": None, **dict.fromkeys(range(40), 5)})
        advance(5)
        assert sorted(cache.expire()) == [(key, 5) for key in range(40)]
        assert list(cache) == ["never"]

    def test_expired_room_inside_a_reserve_goes_before_any_live_entry(self, make, advance):
        cache = make(400, getsizeof=lambda size: size, reserves={"idle": 390})
        for key in range(390):
            cache.set(("idle", key), 1, ttl=5)
        fill(cache, "busy", 10, value=1)
        advance(5)
        cache["busy", "large"] = 390
        assert (held(cache, "busy"), cache.stats().evictions, cache.stats().expirations) == (400, 0, 390)


class AtomicContract:
    """`add`, `touch` and `modify`. `timed` gives a cache of 10 with `ttl=100`, and `advance(seconds)`."""

    def test_add_stores_only_what_is_absent(self, make):
        cache = make(4)
        view = cache.for_tenant("a")
        assert [view.add("x", None, tags=["first"]), cache.add(("a", "x"), 2, tags=["second"])] == [
            True,
            False,
        ]
        assert (list(cache.values()), cache.stats().hits, cache.stats().misses) == ([None], 0, 0)
        assert (cache.invalidate_tag("second"), cache.invalidate_tag("first")) == (0, 1)

    def test_add_replaces_what_has_expired(self, timed):
        cache, advance = timed
        assert cache.add("x", 1, ttl=5) and not cache.add("x", 2, ttl=50)
        advance(5)
        assert cache.add("x", 3)
        advance(99)
        assert cache["x"] == 3
        advance(1)
        assert "x" not in cache

    def test_touch_gives_a_new_lifetime(self, timed):
        cache, advance = timed
        view = cache.for_tenant("a")
        lifetimes = {"short": 1, "endless": None, "computed": lambda key, value: value, "now": 0}
        for key in *lifetimes, "default", "untouched":
            view.set(key, 20, ttl=10, tags=["kept"])
        advance(9)
        assert all(view.touch(key, ttl=ttl) for key, ttl in lifetimes.items()) and view.touch("default")
        assert "now" not in view
        advance(1)
        assert not view.touch("untouched") and not view.touch("never stored")
        assert sorted(view) == ["computed", "default", "endless"]
        advance(19)
        assert sorted(view) == ["default", "endless"]
        advance(80)
        assert view.touch("endless", ttl=5) and view.invalidate_tag("kept") == 1

    def test_touch_does_not_measure_a_value_again(self, make):
        sizes = {"grows": 2, "other": 2}
        cache = make(4, getsizeof=sizes.get)
        cache.update({"x": "grows", "y": "other"})
        for sizes["grows"] in 4, 5:
            assert cache.touch("x", ttl=100) and (sorted(cache), cache.currsize) == (["x", "y"], 4)

    def test_modify_keeps_the_lifetime_and_the_tags(self, timed):
        cache, advance = timed
        for key in "xy":
            cache.set(("a", key), 1, ttl=10, tags=[key])
        advance(9)
        assert cache.for_tenant("a").modify("x", lambda old: old + 1) == cache["a", "x"] == 2
        assert cache.modify(("a", "y"), str) == "1" and cache.invalidate_tag("y") == 1
        advance(1)
        with pytest.raises(KeyError):
            cache.modify(("a", "x"), str)

    def test_modify_runs_again_after_a_race(self, make):
        cache = make(4)
        cache["x"], seen = 1, []

        def double(old):
            seen.append(old)
            if old == 1:
                self.rival(cache)["x"] = 10
            return 2 * old

        assert (cache.modify("x", double), cache["x"], seen) == (20, 20, [1, 10])
        with pytest.raises(KeyError):
            cache.modify("x", lambda old: self.rival(cache).pop("x"))
        assert "x" not in cache

    def test_a_failed_modify_keeps_the_old_value(self, make):
        cache = make(4, getsizeof=len)
        cache["x"] = "12"
        with pytest.raises(ZeroDivisionError):
            cache.modify("x", lambda old: 1 / 0)
        with pytest.raises(NoRoomError):
            cache.modify("x", lambda old: old * 3)
        assert (cache.modify("x", lambda old: old * 2), cache.currsize) == ("1212", 4)

    def test_a_view_cannot_reach_another_tenants_key(self, make):
        cache = make(4)
        cache["a", 1] = 1
        view = cache.for_tenant(SHARED)
        assert not view.touch(("a", 1), ttl=0)
        with pytest.raises(KeyError):
            view.modify(("a", 1), str)
        with pytest.raises(TenantError):
            view.add(("a", 2), 2)
        assert dict(cache.items()) == {("a", 1): 1}

    def rival(self, cache):
        """What to change the cache through from within one of its own operations."""
        return cache


class BatchesContract:
    """`get_many`, `set_many` and `delete_many`."""

    def test_batches_store_find_and_remove(self, make):
        cache = make(10)
        assert cache.set_many({("a", 1): None, ("b", 1): "b", "shared": 0}) == []
        found = cache.get_many(iter(["shared", ("a", 2), ("a", 1), "shared"]))
        assert list(found.items()) == [("shared", 0), (("a", 1), None)]
        stats = cache.tenant_stats()
        assert [(stats[name].hits, stats[name].misses) for name in ("a", SHARED)] == [(1, 1), (1, 0)]
        assert cache.delete_many([("a", 1), ("a", 2), "shared", "shared"]) == 2
        assert (cache.get_many([]), cache.set_many({}), cache.delete_many([])) == ({}, [], 0)
        assert dict(cache.items()) == {("b", 1): "b"}

    def test_a_views_batches_are_its_tenants(self, make):
        cache, tenant = make(10), ContextVar("tenant")
        view = cache.for_tenant(tenant)
        for name in "ab":
            tenant.set(name)
            view.set_many({1: name, name: name})
        assert view.get_many([1, "a", "b"]) == {1: "b", "b": "b"} and view.delete_many([1, "a"]) == 1
        shared = cache.for_tenant(SHARED)
        with pytest.raises(TenantError):
            shared.set_many({"own": 1, ("a", 1): 1})
        assert shared.get_many([("a", 1), ("a", "a")]) == {} and shared.delete_many([("a", 1)]) == 0
        assert dict(cache.items()) == {("a", 1): "a", ("a", "a"): "a", ("b", "b"): "b"}

    def test_a_batch_has_lifetimes_and_tags(self, timed):
        cache, advance = timed
        view = cache.for_tenant("a")
        view.set_many({"default": 0, "replaced": 0})
        view.set_many({"endless": 0, "too": 0}, ttl=None, tags=iter(["tag"]))
        view.set_many({"replaced": -1, "short": 5, "long": 50}, ttl=lambda key, value: value)
        assert sorted(view) == ["default", "endless", "long", "short", "too"]
        advance(5)
        assert view.get_many(["short", "long"]) == {"long": 50}
        advance(95)
        assert view.delete_many(["default", "long"]) == 0 and view.invalidate_tag("tag") == 2

    def test_keys_with_no_room_are_returned_and_keep_their_old_values(self, make):
        seen = []
        cache = make(10, getsizeof=lambda value: seen.append(value) or value, limits={"a": 4})
        view = cache.for_tenant("a")
        view["old"] = 1
        assert view.set_many({"old": 5, "fits": 2, "new": 6}) == ["old", "new"]
        assert cache.set_many({("b", 1): 11, ("b", 2): 3}) == [("b", 1)]
        assert dict(cache.items()) == {("a", "old"): 1, ("a", "fits"): 2, ("b", 2): 3}
        assert cache.stats().refusals == 3 and seen == [1, 5, 2, 6, 11, 3]

    @pytest.mark.parametrize(
        ("last", "options", "error"),
        [
            ({("a", 2): -1}, {}, ValueError),
            ({("a", 2): 0}, {"ttl": lambda key, value: 1 / value}, ZeroDivisionError),
            ({(): 1}, {}, IndexError),
            ({}, {"ttl": -1}, ValueError),
            ({}, {"tags": "one"}, TypeError),
        ],
        ids=["size", "computed lifetime", "tenant", "ttl", "tags"],
    )
    def test_a_bad_batch_stores_nothing(self, make, last, options, error):
        cache = make(10, getsizeof=int, tenant_of=lambda key: key[0])
        with pytest.raises(error):
            cache.set_many({("a", 1): 1} | last, **options)
        assert len(cache) == 0

    def test_what_is_no_batch_is_refused_whole(self, make, monkeypatch):
        monkeypatch.setattr(batches, "MOST_IN_A_BATCH", 3)
        cache = make(10)
        for target in cache, cache.for_tenant("a"):
            target.set_many(dict.fromkeys(range(3)))
            for method in target.get_many, target.delete_many:
                for keys in "key", b"key", 0, [0, []]:
                    with pytest.raises(TypeError):
                        method(keys)
                with pytest.raises(ValueError, match="3 items at most"):
                    method(itertools.repeat(0))
            with pytest.raises(ValueError, match="3 items at most"):
                target.set_many(dict.fromkeys(range(4)))
            with pytest.raises(TypeError, match="takes a mapping"):
                target.set_many([(3, 3)])
        assert (len(cache), cache.stats().hits) == (6, 0)

    def test_a_big_batch_is_a_flood_like_any_other(self, make):
        cache = make(10, reserves={"quiet": 4})
        fill(cache, "quiet", 4)
        loud = cache.for_tenant("loud")
        assert loud.set_many({key: key for key in range(700)}) == []
        assert loud.get_many(range(700)) == dict(loud.items()) and loud.delete_many(range(700)) == 6
        assert held(cache, "quiet") == 4
