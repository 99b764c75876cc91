"""The oracle on the cache in this process."""

import itertools

import pytest

from fairshare_cache import ReservedCache

from ..broken import output_of_broken_copy
from ..loads import is_at_rest, refreshing
from ..oracle import Database, Service, wrong
from ..support import COUNTS_ARE_EXACT, until

OPTIONS = [
    {},
    {"takeover_after": 1e-4},
    {"takeover_after": 0},
    {"refresh_after": 30, "takeover_after": 1e-4},
    {"refresh_after": 30, "background": True},
    {"max_loads": 2, "refresh_after": 30, "takeover_after": None},
]


@pytest.mark.usefixtures("frequent_switches")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_no_stale_or_foreign_value_is_ever_returned(options):
    cache = ReservedCache(14, reserves={"a": 4}, ttl=4000, timer=itertools.count().__next__)
    service = Service(Database(), cache, options)
    seen = service.run(seed=0, count=1000)
    until(lambda: not refreshing())
    assert not wrong(seen) and seen["failed"] and seen["cancelled"]
    assert "background" in options or is_at_rest()  # a loop that ends leaves its refreshes unfinished

    counts = {name: sum(function.cache_info()[:2]) for name, function in service.functions.items()}
    stats = cache.stats()
    assert seen["plain"] + seen["page"] + seen["batches"] == 4000
    if COUNTS_ARE_EXACT:
        assert counts["page"] == seen["page"]
        assert seen["awaited"] <= counts["awaited"] <= seen["awaited"] + seen["cancelled"]
        assert stats.hits + stats.misses == sum(counts.values())
    assert stats.evictions and bool(stats.refreshes) == ("refresh_after" in options)


UNTIL_WRONG = """
from fairshare_cache import ReservedCache
from tests.oracle import Database, Service, wrong
print(any(wrong(Service(Database(), ReservedCache(14), {}).run(seed, 1000)) for seed in range(20)))
"""
BREAKS = {
    "a beaten load is stored": (
        "_local/store.py",
        "if lease is not None and not lease.current:",
        "if False:",
    ),
    "an invalidation spares a load": ("_local/removal.py", "store.retire(lease)", "pass"),
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", BREAKS.values(), ids=BREAKS)
def test_the_oracle_fails_on_a_broken_copy(tmp_path, damage):
    assert output_of_broken_copy(tmp_path, *damage, UNTIL_WRONG) == "True\n"
