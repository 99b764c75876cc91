"""What the Redis benchmarks share: servers, a cached function, and tables. See redis_backend.py."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from harness import verdict

import fairshare_cache.redis

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from tests.redis.released import package_in  # noqa: E402
from tests.redis.servers import Server, cluster_of  # noqa: E402

__all__ = ["ROOT", "SECRET", "Server", "cached", "cluster_of", "judge", "package_in", "seconds_used", "table"]

SECRET = "benchmark"


def cached(
    client: Any,
    name: str,
    maxsize: int,
    value: object,
    *,
    ttl: float | None = None,
    package: Any = fairshare_cache,
    **options: Any,
) -> Callable[[object, object], object]:
    """A function of a tenant and a key, in a cache of its own."""
    cache = package.redis.RedisReservedCache(client, name, maxsize, secret=SECRET, seed=0, **options)
    return package.reserved_cache(cache=cache, tenant="org", name="load", ttl=ttl)(lambda org, key: value)


def seconds_used(server: Server) -> float:
    """Processor time, network handling included."""
    cpu = server.admin.info("cpu")
    return cpu["used_cpu_sys"] + cpu["used_cpu_user"]


def table(headings: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [headings, ["---"] + ["---:"] * (len(headings) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def judge(title: str, measured: float, target: float) -> None:
    """On standard error, so that standard output is only the page's tables."""
    print(f"{title}: {measured:.3g}, {verdict(measured, target)}", file=sys.stderr, flush=True)
