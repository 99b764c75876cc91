"""A cache as layout version 1 stores it. The sample is frozen: every later release must open it.

It was written with the settings below, then `configure(maxsize=48)`, with the clock at 1,000,000.
"""

import json
from datetime import date
from pathlib import Path
from uuid import UUID

import pytest

from fairshare_cache import reserved_cache

from ..support import fill, request

SAMPLE = Path(__file__).parent / "samples" / "layout-v1.json"
SETTINGS = {"name": "sample", "shards": 2, "reserves": {"acme": "25%", 7: 4}, "limits": {"scan": 30}}


@pytest.fixture
def cache(make, server, advance):
    for key, content in json.loads(SAMPLE.read_text()).items():
        if isinstance(content, dict):
            server.admin.hset(key, mapping={bytes.fromhex(a): bytes.fromhex(b) for a, b in content.items()})
        else:
            server.admin.zadd(key, {bytes.fromhex(member): 0 for member in content})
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
