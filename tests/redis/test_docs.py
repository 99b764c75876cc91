"""Runs the examples in docs/redis*.md against real servers, and checks their calculated figures."""

import math
import re
from pathlib import Path

import pytest

from .tools import SECRET

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["redis.md", "redis-operations.md"])
def test_the_examples_run(server, cluster, monkeypatch, page):
    for name, value in {
        "REDIS_URL": server.url,
        "REDIS_CLUSTER_URL": cluster[0].url,
        "CACHE_SECRET": SECRET,
    }.items():
        monkeypatch.setenv(name, value)
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "example"})
    assert server.admin.dbsize()


def protected_share(reserve, shards):
    part, outcomes = reserve // shards, shards**reserve
    short = sum(
        (part - keys) * math.comb(reserve, keys) * (shards - 1) ** (reserve - keys) for keys in range(part)
    )
    return 1 - short / (outcomes * part)


def test_the_table_of_small_reserves():
    rows = re.findall(
        r"^\| ([\d,]+) \| (\d+)% \| (\d+)% \|$", (DOCS / "redis-operations.md").read_text(), re.MULTILINE
    )
    assert len(rows) == 4
    for reserve, *shares in rows:
        calculated = [protected_share(int(reserve.replace(",", "")), shards) for shards in (3, 12)]
        assert [round(100 * share) for share in calculated] == list(map(int, shares))


def test_the_documented_account_is_enough(make, server):
    rules = re.search(r"An ACL user needs `(.*?)`", (DOCS / "redis-operations.md").read_text(), re.DOTALL)[1]
    server.admin.execute_command("ACL", "SETUSER", "limited", "on", ">password", *rules.split())
    cache = make(5, client=server.client(username="limited", password="password"), ttl=100)
    cache.update({("a", key): key for key in range(12)})
    cache.configure(maxsize=4)
    assert cache.popitem() and len(dict(cache.items())) == cache.tenant_stats()["a"].entries == 3
    cache.clear()
    assert cache.get(("a", 11)) is None
