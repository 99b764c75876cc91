"""What cannot be stored is refused before it is sent."""

import pytest
import redis

from fairshare_cache import NoRoomError, TenantError, reserved_cache
from fairshare_cache.redis import _table

LONG = bytes(2_000_000)


@pytest.fixture
def received(server):
    def total():
        return server.admin.info("stats")["total_net_input_bytes"]

    before = total()
    return lambda: total() - before


@pytest.mark.parametrize(
    "settings",
    [
        {"maxsize": 1_000_000},
        {"maxsize": 3_000_000, "shards": 2},
        {"maxsize": 9_000_000, "limits": {"a": 1_000_000}},
    ],
)
def test_a_value_that_has_no_room_is_not_sent(make, received, settings):
    cache = make(getsizeof="bytes", lease=1000, **settings)
    load = reserved_cache(cache=cache, name="load", tenant="org")(lambda org: LONG)
    cache["a", "key"] = "old"
    for store in (
        lambda: cache.set(("a", "key"), LONG),
        lambda: cache.add(("a", "new"), LONG),
        lambda: cache.modify(("a", "key"), lambda _: LONG),
        lambda: cache.set(("a", LONG), 1),
    ):
        with pytest.raises(NoRoomError):
            store()
    assert load("a") == load("a") == LONG
    assert received() < len(LONG) and cache.stats().refusals == 6 and cache["a", "key"] == "old"


def test_nor_is_one_that_a_full_server_would_refuse(make, server, received):
    cache = make()
    cache.open()
    server.admin.config_set("maxmemory", 1)
    with pytest.raises(redis.exceptions.OutOfMemoryError):
        cache["key"] = LONG
    assert received() < len(LONG)


def test_nor_one_that_is_too_long_for_any_cache(make, received, monkeypatch):
    monkeypatch.setattr(_table, "LONGEST_VALUE", len(LONG))
    cache = make(lease=1000)
    load = reserved_cache(cache=cache, name="load")(lambda: LONG)
    with pytest.raises(NoRoomError, match="2,000,000 bytes at most"):
        cache["key"] = LONG
    assert load() == load() == LONG and received() < len(LONG) and cache.stats().refusals == 3


def test_a_long_value_is_sent_once_if_another_process_has_made_room(make, received):
    cache = make(1_000_000, getsizeof="bytes")
    cache.open()
    make(1_000_000, getsizeof="bytes").configure(maxsize=9_000_000)
    assert cache.add("key", LONG) and not cache.add("key", LONG) and cache["key"] == LONG
    assert received() < 2 * len(LONG)


def test_a_long_refresh_counts_once(make, advance):
    cache = make()
    load = reserved_cache(cache=cache, name="load", refresh_after=1)(lambda: LONG)
    load()
    advance(2)
    assert load() == LONG and cache.stats().refreshes == 1


def test_a_long_name_is_refused(make, received):
    cache, tenant = make(), "x" * 2_000_000
    load = reserved_cache(cache=cache, name="load", tenant="org")(lambda org: 1)
    for use in (
        lambda: load(tenant),
        lambda: cache.get((tenant, 1)),
        lambda: cache.set((tenant, 1), 1),
        lambda: cache.for_tenant(tenant),
        lambda: cache.configure(limits={tenant: 1}),
    ):
        with pytest.raises(TenantError, match="65,536 bytes at most") as caught:
            use()
        assert len(str(caught.value)) < 200
    with pytest.raises(ValueError, match="4,096 characters at most"):
        make(name=tenant)
    assert load("x" * 65_000) == 1 and received() < len(tenant)
