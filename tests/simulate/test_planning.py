import functools
import json
import random
import tracemalloc
from pathlib import Path
from uuid import UUID

import pytest
from cachetools import LRUCache

from fairshare_cache import SHARED
from fairshare_cache.simulate import InputError, Request, _planner, read_plan
from fairshare_cache.simulate._plan_file import plan_to_json, plan_to_python
from fairshare_cache.simulate._planner import measure_curves
from fairshare_cache.simulate._tenants import OpaqueTenant
from fairshare_cache.simulate._workload import load


def make_plan(requests, *settings):
    return _planner.make_plan(load(requests, sizes=True), *settings)


def loop(tenant, keys, count, size=1):
    return [Request(tenant, number % keys, size) for number in range(count)]


@pytest.mark.parametrize("largest_size", [1, 5])
@pytest.mark.parametrize("seed", range(3))
def test_a_curve_equals_an_lru_of_every_size(seed, largest_size):
    draw = random.Random(seed)
    keys = [int(draw.expovariate(0.05)) for _ in range(1_000)]
    requests = [Request("a", key, 1 + key % largest_size) for key in keys]
    curve = make_plan(requests, 40).curves["a"]
    for room in range(largest_size, 41):
        lru, hits = LRUCache(room, getsizeof=int), 0
        for _, key, size in requests:
            hits += key in lru
            lru[key] = size
        assert curve.hit_ratio(room) == hits / 1_000


def test_a_curve_is_exact_over_thousands_of_entries():
    draw = random.Random(0)
    keys = [draw.randrange(2_000) for _ in range(10_000)]
    curve = make_plan([Request("a", key) for key in keys], 2_000).curves["a"]
    for room in 33, 1_025, 1_900:
        lru = functools.lru_cache(room)(abs)
        list(map(lru, keys))
        assert curve.hit_ratio(room) == lru.cache_info().hits / 10_000


def test_large_distances_are_rounded_up_a_little():
    [_, (room, hits)] = make_plan(loop("a", 3, 9, size=1_000_001), 10**7).curves["a"].steps()
    assert 3_000_003 <= room <= 3_000_003 * 1.001 and hits == 6


def test_the_curve_of_a_scan_needs_memory_for_maxsize_keys_only():
    scan = load((Request("scan", key) for key in range(20_000)), sizes=False)
    tracemalloc.start()
    curves = measure_curves(scan, 100)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert curves[0].requests == 20_000
    assert peak < 100_000


def test_working_sets_are_reserved_and_a_scan_is_not():
    plan = make_plan(loop("a", 30, 300) + loop("b", 10, 100) + loop("scan", 5_000, 5_000), 100)
    assert plan.reserves == {"a": 30, "b": 10}
    assert [plan.hit_ratio(tenant) for tenant in ("a", "b", "scan")] == [0.9, 0.9, 0]


def test_a_loop_that_does_not_fit_gets_nothing_and_blocks_nobody():
    plan = make_plan(loop("a", 60, 6_000) + loop("b", 70, 5_000) + loop("c", 20, 40), 100)
    assert plan.reserves == {"a": 60, "c": 20}


def test_a_busy_tenant_does_not_take_a_quiet_ones_room():
    draw = random.Random(0)
    hog = [Request("hog", draw.randrange(200)) for _ in range(10_000)]
    assert make_plan(hog + loop("quiet", 20, 500), 100).reserves == {"hog": 70, "quiet": 20}


@pytest.mark.parametrize(("headroom", "total"), [(0, 100), (0.07, 93), (0.5, 50)])
def test_headroom_stays_unreserved(headroom, total):
    draw = random.Random(0)
    requests = [Request(draw.randrange(3), draw.randrange(80)) for _ in range(5_000)]
    assert sum(make_plan(requests, 100, headroom).reserves.values()) == total


TENANTS = [42, "42", "42 (int)", SHARED, "SHARED", None, 1.5, ("eu", (SHARED,)), UUID(int=1), "'}\n\\\x1b"]


def test_tenants_survive_both_forms_of_a_plan(tmp_path):
    plan = make_plan([r for keys, tenant in enumerate(TENANTS, 1) for r in loop(tenant, keys, 50)], 100)
    expected = {tenant: keys for keys, tenant in enumerate(TENANTS, 1)}
    (tmp_path / "plan.json").write_text(json.dumps(plan_to_json(plan)))
    assert read_plan(tmp_path / "plan.json") == expected
    pasted = {}
    exec(plan_to_python(plan), pasted)
    assert pasted["reserves"] == expected


def test_a_recorded_description_is_never_pasted_as_code():
    pasted = {}
    exec(plan_to_python(make_plan(loop((OpaqueTenant("1", "1 / 0\n"),), 2, 10), 10)), pasted)
    assert pasted["reserves"] == {("1 / 0\n",): 2}


def test_a_long_plan_is_packed_and_complete():
    tenants = [OpaqueTenant("1", "Org()"), *range(100)]
    source = plan_to_python(make_plan([r for tenant in tenants for r in loop(tenant, 1, 2)], 1_000))
    pasted = {}
    exec(source, pasted)
    assert pasted["reserves"] == dict.fromkeys(["Org()", *range(100)], 1)
    assert len(source.splitlines()) < 20


def test_a_version_1_plan_still_reads():
    assert read_plan(Path(__file__).parent / "samples/plan-v1.json") == {
        "acme": 40,
        42: 20,
        "42": 10,
        SHARED: 5,
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_plan_may_be_typed_or_redirected_on_windows(tmp_path, encoding):
    (tmp_path / "plan.json").write_text('{"reserves": {"zoë": "20%"}}', encoding)
    assert read_plan(tmp_path / "plan.json") == {"zoë": "20%"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 2, "reserves": {}}', "format version 2.*reads version 1"),
        ('{"acme": 2}', "a plan looks like"),
        ("[]", "a plan looks like"),
        ('{"reserves": {"a": null}}', "the reserve of 'a' is None"),
        ('{"reserves": {"a": 1, "a": 2}}', "'a' is given twice"),
        ('{"reserves": {"zoë": 1}}', "not valid UTF-8"),
        ("\nreserves = {}", "row 2: not JSON"),
    ],
)
def test_a_broken_plan_is_refused(tmp_path, text, message):
    (tmp_path / "plan.json").write_text(text, "cp1252")
    with pytest.raises(InputError, match=message):
        read_plan(tmp_path / "plan.json")
