import json
import random
from pathlib import Path

import pytest

from fairshare_cache import ReservedCache
from fairshare_cache.simulate import _advice, flooded, read_trace
from fairshare_cache.simulate._advice import Trial


def write_trace(rows):
    Path("t.csv").write_text("tenant,key\n" + "".join(f"{tenant},{key}\n" for tenant, key in rows))


def hit_ratio(cache, requests, warmup=0):
    hits = []
    for tenant, key, _ in requests:
        if tenant != "flood":
            hits.append((tenant, key) in cache)
        if cache.get((tenant, key)) is None:
            cache[tenant, key] = True
    return sum(hits[warmup:]) / len(hits[warmup:])


def test_each_size_has_the_hit_ratio_of_a_real_cache(run):
    draw = random.Random(0)
    write_trace((draw.choice("ab"), int(draw.expovariate(0.05))) for _ in range(2_000))
    requests = list(read_trace("t.csv"))
    plan = json.loads(run("plan t.csv --maxsize 40 --json").out)
    assert {row["maxsize"] for row in plan["sizes"]} == {10, 20, 40, 80, 160, plan["suggested_maxsize"]}
    for row in plan["sizes"]:
        assert row["hit_ratio"] == hit_ratio(ReservedCache(row["maxsize"], seed=0), requests)
    assert plan["unlimited_hit_ratio"] == pytest.approx(1 - len(set(requests)) / 2_000)


def test_with_no_maxsize_the_plan_is_for_the_suggested_one(run):
    write_trace(("a", number % 123) for number in range(1_000))
    plan = json.loads(run("plan t.csv --json").out)
    assert plan["maxsize"] == plan["suggested_maxsize"] == 130
    assert "A size of 130 " in run("plan t.csv").out


def test_a_trace_with_no_reuse_needs_no_cache(run):
    write_trace(("a", number) for number in range(500))
    assert "No size would help" in run("plan t.csv --plot p.png").out


def test_the_trial_uses_a_plan_that_has_not_seen_the_last_quarter(run):
    write_trace(("early" if number < 1_500 else "late", number % 45) for number in range(2_000))
    plan = json.loads(run("plan t.csv --maxsize 50 --json").out)
    second_half = list(read_trace("t.csv"))[1_000:]
    for name, reserves in ("default", {}), ("planned", {"early": 45}):
        for kind in "calm", "scan", "hog":
            requests = second_half if kind == "calm" else flooded(second_half, kind, 50, 500)
            cache = ReservedCache(50, reserves=reserves, seed=0)
            assert plan["trial"][name][kind] == hit_ratio(cache, requests, 500)


def test_a_plan_for_tenants_who_leave_is_said_to_be_no_better(run):
    write_trace((number // 200, number % 8) for number in range(4_000))
    assert "no better than the default" in run("plan t.csv --maxsize 50").out


def test_a_plan_that_shields_a_slow_tenant_is_said_to_be_better(run):
    draw = random.Random(0)
    write_trace(("slow", draw.randrange(900)) for _ in range(4_000))
    assert "Yes, if a tenant may flood" in run("plan t.csv --maxsize 1000").out


@pytest.mark.parametrize(
    ("calm", "scan", "hog", "better"),
    [(0.5, 0.5, 0.53, True), (0.5, 0.505, 0.505, False), (0.4, 0.55, 0.55, False), (0.5, 0.4, 0.6, False)],
)
def test_a_plan_must_gain_a_point_and_more_than_it_loses(calm, scan, hog, better):
    planned = {"calm": calm, "scan": scan, "hog": hog}
    assert Trial(1_000, dict.fromkeys(planned, 0.5), planned).plan_is_better == better


def test_a_short_trace_gets_no_verdict_and_json_keeps_its_released_keys(run):
    write_trace([("a", 1)] * 10)
    assert "too short to tell" in run("plan t.csv --maxsize 5").out
    released = {
        "format": "fairshare-cache-plan",
        "version": 1,
        "maxsize": 5,
        "reserves": {"a": 1},
        "typed_tenants": {},
        "tenants": {"a": {"requests": 10, "hit_ratio_at_reserve": 0.9}},
    }
    plan = json.loads(run("plan t.csv --maxsize 5 --json").out)
    assert plan | released == plan and plan["trial"] is None


@pytest.fixture
def both_plans(run, monkeypatch):
    """From a sample and from all keys, with a trace of 6,000 requests counting as long."""
    monkeypatch.setattr(_advice, "_LEAST_SAMPLED_REQUESTS", 1_500)
    monkeypatch.setattr(_advice, "_LEAST_SAMPLED_ENTRIES", 25)
    return lambda options: [
        json.loads(run(f"plan t.csv --json {options} {keys}").out) for keys in ("", "--all-keys")
    ]


def replayed(plan):
    trial = plan["trial"]
    return [
        *(row["hit_ratio"] for row in plan["sizes"]),
        *trial["default"].values(),
        *trial["planned"].values(),
    ]


def test_a_long_trace_is_sampled_and_gets_the_same_advice(run, both_plans):
    draw = random.Random(0)
    write_trace(
        (tenant := draw.choice("ab"), draw.randrange(80 if tenant == "a" else 240)) for _ in range(6_000)
    )
    sampled, exact = both_plans("--maxsize 320")
    assert (sampled["sampled"], exact["sampled"]) == (True, False)
    assert all(sampled[part] == exact[part] for part in ("reserves", "suggested_maxsize", "tenants"))
    assert sampled["trial"]["plan_is_better"] and exact["trial"]["plan_is_better"]
    assert (
        replayed(sampled) != replayed(exact) == pytest.approx(replayed(sampled), abs=0.06)
    )  # the samples are tiny
    assert "--all-keys" in run("plan t.csv --maxsize 320").out


def test_one_entry_with_most_of_the_misses_does_not_mislead_a_sample(both_plans):
    rows = (f"a,{time % 30 and 'hot'},{time}\n" for time in range(6_000))
    Path("t.csv").write_text("tenant,key,time\n" + "".join(rows))
    sampled, exact = both_plans("--maxsize 400 --ttl 2.5")
    assert sampled["sampled"] and replayed(sampled) == pytest.approx(replayed(exact), abs=0.01)
