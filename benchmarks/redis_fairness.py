"""Hit ratios on Redis, against the in-process cache and Redis's own eviction. See redis_backend.py."""

import hashlib
import multiprocessing
import statistics
from collections.abc import Iterable
from typing import Any

import redis
from cachetools import LRUCache
from redis_harness import SECRET, Server, judge, table

from fairshare_cache import ReservedCache
from fairshare_cache.redis import RedisReservedCache
from fairshare_cache.simulate import FLOOD_KINDS, FLOOD_TENANT, Request, flooded

PADDING = bytes(4_000)  # so that the entries outweigh whatever else moves the server's memory


class RedisEviction:
    """Plain keys on a server whose maxmemory has room for `entries` of them."""

    def __init__(self, client: redis.Redis, policy: str, entries: int) -> None:
        self.client = client
        self.held: list[int] = []
        self._stores = 0
        # Twice, because the server allocates statistics for each command when it first runs.
        for _ in range(2):
            self.close()
            for key in range(entries):
                self[key] = 1
                self.get(key)
            client.config_set("maxmemory", client.info("memory")["used_memory"])
            client.config_set("maxmemory-policy", policy)
            client.flushall()
            client.dbsize()
        self.held.clear()

    def get(self, key: object) -> int | None:
        return self.client.getrange(self._name(key), 0, 0) or None

    def __setitem__(self, key: object, value: int) -> None:
        self.client.set(self._name(key), PADDING)
        self._stores += 1
        if self._stores % 200 == 0:
            self.held.append(self.client.dbsize())

    def close(self) -> None:
        self.client.config_set("maxmemory", 0)
        self.client.config_set("maxmemory-policy", "noeviction")
        self.client.flushall()

    @staticmethod
    def _name(key: object) -> bytes:
        return hashlib.blake2b(repr(key).encode(), digest_size=12).digest()


def own_hits(cache: Any, requests: Iterable[Request]) -> list[bool]:
    """Whether each request other than the flood's hit."""
    hits = []
    for tenant, key, *_ in requests:
        hit = cache.get((tenant, key)) is not None
        if not hit:
            cache[tenant, key] = 1
        if tenant != FLOOD_TENANT:
            hits.append(hit)
    return hits


def _ours(client: redis.Redis, maxsize: int) -> RedisReservedCache:
    client.flushall()
    return RedisReservedCache(client, "fairness", maxsize, secret=SECRET, seed=0, timeout=60)


def compare_misses(server: Server, requests: list[Request], maxsize: int) -> str:
    local = own_hits(ReservedCache(maxsize, seed=0), requests).count(False)
    remote = own_hits(_ours(server.client(), maxsize), requests).count(False)
    gap = abs(remote / local - 1)
    judge("Difference in misses", gap, 0.05)
    row = [f"{len(requests):,}", f"{remote:,}", f"{local:,}", f"{gap:.1%}"]
    return table(["Requests", "Misses on Redis", "Misses in process", "Difference"], [row])


def compare_floods(requests: list[Request], maxsize: int) -> str:
    with multiprocessing.Pool() as workers:
        rows = workers.starmap(_flood, [(kind, requests, maxsize) for kind in (*FLOOD_KINDS, None)], 1)
    contenders = "`RedisReservedCache`", "`allkeys-lru`", "`allkeys-lfu`", "Exact LRU"
    return table(["Flood", *contenders, "Keys that Redis held"], [rows[-1], *rows[:-1]])


def _flood(kind: str | None, requests: list[Request], maxsize: int) -> list[str]:
    warmup = len(requests) // 5
    traffic = requests if kind is None else list(flooded(requests, kind, maxsize, warmup))
    with Server() as server:
        client = server.client()
        results, held = [own_hits(_ours(client, maxsize), traffic)], []
        for policy in "allkeys-lru", "allkeys-lfu":
            plain = RedisEviction(client, policy, maxsize)
            results.append(own_hits(plain, traffic))
            held.append(f"{statistics.median(plain.held):,.0f}")
            plain.close()
    results.append(own_hits(LRUCache(maxsize), traffic))
    ratios = [f"{statistics.mean(hits[warmup:]):.1%}" for hits in results]
    return [f"`{kind}`" if kind else "None", *ratios, " and ".join(held)]
