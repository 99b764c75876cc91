"""Time, lifetimes and invalidations, from a cache's recording or from --ttl."""

import json
import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from cachetools import TTLCache

from fairshare_cache import SHARED, ReservedCache, reserved_cache
from fairshare_cache.simulate._reading.rows import Columns, Report
from fairshare_cache.simulate._reading.trace import Dialect, read_events
from fairshare_cache.simulate._requests import FOREVER

SAMPLES = Path(__file__).parent / "samples"


def traffic(count):
    """That of the manual's example: the time, the tenant and the key, at 20 requests a second."""
    draw = random.Random(0)
    for number in range(count):
        tenant, popular_items = draw.choice([(7, 120), (42, 50), (99, 20)])
        yield number / 20, tenant, int(draw.expovariate(1 / popular_items))


def record(maxsize=600, ttl=30, invalidate_every=None, clock=float):
    now = 0

    @reserved_cache(tenant="org", maxsize=maxsize, ttl=ttl, timer=lambda: clock(now), seed=1)
    def load(org, item): ...

    with load.cache.recording("traffic.jsonl"):
        for number, (now, tenant, key) in enumerate(traffic(5_000)):  # noqa: B007
            load(tenant, key)
            if invalidate_every and number % invalidate_every == 0:
                load.cache.for_tenant(tenant).clear()
    stats = load.cache.stats()
    return stats.hits / (stats.hits + stats.misses)


def hit_ratios(output):
    document = json.loads(output.out)
    return {name: counts["hits"] / document["requests"] for name, counts in document["policies"].items()}


def write_timed(rows, header="time,tenant,key"):
    Path("t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ttl": None, "invalidate_every": 200},
        {"ttl": lambda key, value: 5 if key[0] == 99 else 60, "invalidate_every": 1_000},
        {"clock": lambda seconds: datetime(2025, 1, 1) + timedelta(seconds=seconds)},
    ],
    ids=["ttl", "invalidations", "both", "a clock of dates"],
)
def test_a_replay_has_the_hit_ratio_of_the_recorded_cache(run, options):
    real = record(**options)
    assert real < 0.7
    output = run("simulate traffic.jsonl --maxsize 600 --json")
    ratios = hit_ratios(output)
    assert output.err == ""
    assert [ratios[name] for name in ("reserved", "lru", "belady")] == pytest.approx([real] * 3, abs=0.002)
    assert json.loads(output.out)["recorded_hit_ratio"] == real


def test_a_plan_reserves_what_stays_alive(run):
    real = record()
    plan = json.loads(run("plan traffic.jsonl --maxsize 600 --json").out)
    assert {"maxsize": 600, "hit_ratio": pytest.approx(real, abs=0.002)} in plan["sizes"]
    promised = sum(tenant["requests"] * tenant["hit_ratio_at_reserve"] for tenant in plan["tenants"].values())
    assert promised / 5_000 == pytest.approx(real, abs=0.02)
    caches = {tenant: TTLCache(600, 30, timer=lambda: now) for tenant in (7, 42, 99)}
    most_alive = dict.fromkeys(caches, 0)
    for now, tenant, key in traffic(5_000):  # noqa: B007
        caches[tenant].setdefault(key)
        most_alive[tenant] = max(most_alive[tenant], len(caches[tenant]))
    for tenant, alive in most_alive.items():
        assert 0.7 * alive < plan["reserves"][str(tenant)] <= alive + 1


@pytest.mark.parametrize(("recorded", "replayed"), [(600, 100), (100, 600)])
def test_a_recording_predicts_another_size(run, recorded, replayed):
    real = record(replayed)
    record(recorded)
    ratios = hit_ratios(run(f"simulate traffic.jsonl --maxsize {replayed} --json"))
    assert ratios["reserved"] == pytest.approx(real, abs=0.02)
    assert ratios["belady"] >= max(ratios["reserved"], ratios["lru"])


def test_ttl_replaces_the_recorded_lifetimes(run):
    real = record(ttl=10)
    record(ttl=30)
    ratios = hit_ratios(run("simulate traffic.jsonl --maxsize 600 --ttl 10 --json"))
    assert ratios["reserved"] == pytest.approx(real, abs=0.002)


def test_writes_and_unanswered_misses_replay_as_they_happened(run):
    cache = ReservedCache(10)
    with cache.recording("traffic.jsonl"):
        for _ in range(3):
            cache.get(("a", "never stored"))
            cache["a", "written"] = 1
            cache.get(("a", "written"))
        cache["only writes", 1] = 1
        del cache["a", "written"]
        cache.get(("a", "written"))
    for counts in json.loads(run("simulate traffic.jsonl --maxsize 10 --json").out)["policies"].values():
        assert (counts["hits"], counts["misses"]) == (3, 4)
    assert json.loads(run("plan traffic.jsonl --maxsize 10 --json").out)["reserves"] == {"a": 1}
    assert "Requests: 31." in run("simulate traffic.jsonl --maxsize 10 --flood hog --plot p.png").out


@pytest.mark.parametrize(
    "invalidate",
    [
        lambda cache: cache.invalidate_tag("tag"),
        lambda cache: cache.clear(),
        lambda cache: cache.pop(("a", 1)),
        lambda cache: cache.touch(("a", 1), ttl=0),
        lambda cache: cache.set(("a", 1), 2, ttl=0),
    ],
)
def test_every_kind_of_invalidation_is_replayed(run, invalidate):
    cache = ReservedCache(10)
    with cache.recording("traffic.jsonl"):
        cache.set(("a", 1), 1, tags=["tag"])
        assert cache.get(("a", 1)) == 1
        invalidate(cache)
        assert cache.get(("a", 1)) is None
    assert set(hit_ratios(run("simulate traffic.jsonl --maxsize 10 --json")).values()) == {0.5}


def test_a_recording_with_no_lookups_is_refused(run):
    cache = ReservedCache(10)
    with cache.recording("traffic.jsonl"):
        cache["a", 1] = 1
    assert "no lookups" in run("plan traffic.jsonl", status=1).err


def test_the_frozen_version_2_recording_reads_and_follows_itself():
    paths = [SAMPLES / "recording-v2.jsonl"] * 2
    report = Report()
    events = list(read_events(paths, Columns("tenant", "key", "size", False), Dialect(), report))
    assert [(event.tenant, *event[2:]) for event in events[:7]] == [
        ("acme", 1, 0, 4, True),
        (42, 3, 1, 0, True),
        (42, 3, 1.25, 30.25, True),
        (42, 3, 11.5, 30.25, True),
        (SHARED, 0.5, 12, FOREVER, False),
        (42, 3, 13, 0, False),
        (("eu", 7), 1, 14, 0, True),
    ]
    assert [event.time - 14 for event in events[7:]] == [event.time for event in events[:7]]
    assert report.recorded_hit_ratio == 2 / 5


@pytest.mark.parametrize("command", ["simulate", "plan"])
@pytest.mark.parametrize("ttl", [30, None])
def test_version_1_draws_a_warning_if_its_replay_is_far_off(run, command, ttl):
    real = record(ttl=ttl)
    lines = [json.loads(line) for line in Path("traffic.jsonl").read_text().splitlines()]
    lines[0]["version"] = 1
    released = ({name: line[name] for name in line.keys() - {"time", "ttl"}} for line in lines)
    Path("v1.jsonl").write_text("\n".join(map(json.dumps, released)))
    warning = run(f"{command} v1.jsonl --maxsize 600").err
    if ttl:
        assert f"a hit ratio of {real:.1%}" in warning and "version 1" in warning
        assert "has no times" in run(f"{command} v1.jsonl --maxsize 600 --ttl 30", status=1).err
    else:
        assert warning == ""


def test_a_short_recording_of_a_full_cache_draws_a_warning(run):
    cache = ReservedCache(100)
    cache.update({("a", key): 1 for key in range(50)})
    with cache.recording("traffic.jsonl"):
        assert all(cache["a", key % 50] for key in range(100))
    assert "record for longer" in run("plan traffic.jsonl --maxsize 100").err


def test_an_lru_with_a_ttl_is_cachetools_own(run):
    rows = [(int(time), tenant, key) for time, tenant, key in traffic(3_000)]
    write_timed(rows, "at,tenant,key")
    cache, hits = TTLCache(200, 20, timer=lambda: now), 0
    for now, tenant, key in rows:  # noqa: B007
        hits += (tenant, key) in cache
        cache.setdefault((tenant, key))
    output = run("simulate t.csv --maxsize 200 --ttl 20 --time-column at --json")
    assert hit_ratios(output)["lru"] == hits / 3_000


@pytest.mark.parametrize(
    "times",
    [
        (0, 29.5, 30),
        (1740830400000, 1740830429500, 1740830430000),
        (1740830400 * 10**9, 1740830429 * 10**9, 1740830431 * 10**9),
        ("2025-03-01T12:00:00Z", "2025-03-01T13:00:29+01:00", "2025-03-01 12:00:30.000"),
        ("2025/03/01 12:00:00", "2025/03/01 12:00:29", "2025-03-01 12:00:30 UTC"),
        ("01/Mar/2025:12:00:00 +0000", "[01/Mar/2025:07:00:29 -0500]", 1740830430),
    ],
)
def test_times_may_be_numbers_or_dates(run, times):
    write_timed((time, "a", "k") for time in times)
    Path("t.jsonl").write_text("\n".join(json.dumps({"time": t, "tenant": "a", "key": 1}) for t in times))
    for trace in "t.csv", "t.jsonl":
        assert set(hit_ratios(run(f"simulate {trace} --maxsize 5 --ttl 30 --json")).values()) == {1 / 3}


def test_times_that_cannot_be_used_are_reported(run):
    write_timed([("01/02/2025 12:00", "a", "k")])
    assert "row 2: the time '01/02/2025 12:00'" in run("plan t.csv --ttl 5", status=1).err
    write_timed([("a", "k")], "tenant,key")
    assert "--time-column" in run("plan t.csv --ttl 5", status=1).err
    write_timed((spreadsheet_day, "a", "k") for spreadsheet_day in (45717.25, 45719.75))
    assert "span only 2.5" in run("plan t.csv --ttl 5").err
    write_timed((time, "a", "k") for time in (300, 200, 100))
    assert "sort the trace by time" in run("plan t.csv --ttl 5").err
    assert "without --ttl" in run("plan t.csv --time-column time").err
