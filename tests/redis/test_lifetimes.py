"""Lifetimes on Redis, beyond the contracts."""

from datetime import timedelta

from .servers import wait_until


def test_entries_expire_by_the_servers_own_clock(make):
    cache = make(ttl=timedelta(milliseconds=5))
    cache["brief"] = 1
    cache.set("lasting", 1, ttl=3600)
    wait_until(lambda: "brief" not in cache)
    assert list(cache) == ["lasting"]


def test_the_bookkeeping_shrinks_with_short_lived_entries(make, server, advance):
    cache = make(100_000, ttl=2)
    data, index = cache._server.layout.keys[0]
    sizes = []

    def fields():  # the ring of changes has a fixed length, which the audit checks
        return sum(not field.startswith(b"c:") for field in server.admin.hkeys(data))

    for second in range(30):
        for key in range(20):
            cache[key % 3, second, key] = 1
        sizes.append((fields(), server.admin.zcard(index)))
        advance(1)
    assert sizes[-1] == sizes[2]
    advance(2)
    assert len(cache) == 0 and fields() + server.admin.zcard(index) < 25
