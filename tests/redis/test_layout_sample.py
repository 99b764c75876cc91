"""Caches as each layout stores them. The samples are frozen: every later release must open them.

Each was written with the settings below, then `configure(maxsize=48)`, with the clock at 1,000,000.
"""

import dataclasses
import json
from datetime import date
from pathlib import Path
from uuid import UUID

import pytest

from fairshare_cache import reserved_cache
from fairshare_cache.redis import LayoutError, RedisReservedCache

from ..support import fill, request, together
from .audit import shards_of
from .tools import snapshot

SETTINGS = {"name": "sample", "shards": 2, "reserves": {"acme": "25%", 7: 4}, "limits": {"scan": 30}}
# From hits to size, as the release that wrote layout 1 reads them.
COUNTS_IN_LAYOUT_1 = {
    7: (0, 1, 0, 0, 0, 0, 1, 1),
    "acme": (0, 0, 0, 0, 0, 0, 1, 1),
    "scan": (0, 60, 40, 10, 0, 0, 20, 20),
    "busy": (54, 6, 0, 0, 0, 0, 6, 6),
    "other": (0, 20, 0, 0, 0, 0, 20, 20),
}


def put_sample(server, version):
    sample = Path(__file__).parent / "samples" / f"layout-v{version}.json"
    for key, content in json.loads(sample.read_text()).items():
        if isinstance(content, dict):
            server.admin.hset(key, mapping={bytes.fromhex(a): bytes.fromhex(b) for a, b in content.items()})
        else:
            server.admin.zadd(key, {bytes.fromhex(member): 0 for member in content})


def counts(cache):
    return {tenant: dataclasses.astuple(stats)[:8] for tenant, stats in cache.tenant_stats().items()}


@pytest.fixture
def cache(make, server, advance):
    put_sample(server, 1)
    return make(40, **SETTINGS)


def test_its_entries_settings_and_statistics_are_read(cache):
    stats = cache.tenant_stats()
    assert (cache.maxsize, stats["acme"].reserve, stats["busy"].hits, stats["scan"].misses) == (
        48,
        12,
        54,
        60,
    )
    assert stats["busy"].reserve > 0 and len(cache.items()) == len(cache) == 48
    assert cache["acme", UUID(int=1), date(2024, 2, 29), frozenset({0.5, None})] == {"total": (1, 2)}


def test_its_function_results_and_lifetimes_hold(cache, advance):
    @reserved_cache(cache=cache, tenant="org", name="sample.load")
    def load(org, tags):
        return "computed now"

    assert load(7, ["a", {"b": 1}]) == "computed by version 1"
    advance(60)
    assert load(7, ["a", {"b": 1}]) == "computed now"


def test_its_function_results_belong_to_no_version(cache):
    load = reserved_cache(cache=cache, tenant="org", name="sample.load", version=2)(lambda org, tags: "now")
    assert load(7, ["a", {"b": 1}]) == "now"


def test_it_goes_on_working(cache, caplog):
    for key in range(300):
        request(cache, ("busy", key % 20))
    fill(cache, "newcomer", 100)
    assert (len(cache), cache.tenant_stats()["acme"].entries, caplog.messages) == (48, 1, [])


def test_workers_may_migrate_at_once(cache, make, edit_scripts):
    edit_scripts("local BATCH = 128", "local BATCH = 2")
    assert together(4, lambda _: counts(make(40, **SETTINGS))) == [COUNTS_IN_LAYOUT_1] * 4


def test_neither_a_tool_nor_a_wrong_shard_count_migrates_it(cache, make, server):
    before = snapshot(server.admin)
    with pytest.raises(LayoutError, match="until a worker opens it"):
        RedisReservedCache.observe(server.client(), "sample").stats()
    with pytest.raises(LayoutError, match="shards=2, not shards=1"):
        make(40, name="sample").open()
    assert snapshot(server.admin) == before
    cache.open()


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_layout_opens_whole(make, server, advance, caplog, version):
    """It has newcomers, ghosts, tags, a lease and an entry that is refreshed. A migration ends the lease."""
    put_sample(server, version)
    cache = make(40, **SETTINGS)
    options = {"ttl": 60, "refresh_after": 30, "tags": ["user:42"], "version": 1}
    load = reserved_cache(cache=cache, tenant="org", name="sample.load", **options)(lambda org, tags: "now")
    found = counts(cache)
    held = {2: 30, 3: 29}[version]
    assert (found["scan"], found["busy"]) == (
        (0, 150, 150 - held, 0, 0, 0, held, held),
        (24, 12, 0, 0, 0, 0, 12, 12),
    )
    assert (cache.maxsize, cache.tenant_stats()["busy"].reserve) == (48, 12)
    assert sum(shard.state["leases"] for shard in shards_of(cache, server.admin)) == (version == 3)
    assert (load(7, ["a", {"b": 1}]), cache["acme", "tagged"]) == (
        f"computed by version {version}",
        {"total": (1, 2)},
    )
    advance(30)
    assert (load(7, ["a", {"b": 1}]), cache.invalidate_tag("user:42")) == ("now", 2)
    for key in range(300):
        request(cache, ("other", key % 70))
    assert (len(cache), caplog.messages) == (48, [])
