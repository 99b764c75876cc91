"""The `CLIENT` option."""

import pytest
import redis
from django.core.cache import caches
from redis.backoff import NoBackoff
from redis.retry import Retry

from fairshare_cache.django import _storage

from ..redis import deployments
from ..redis.servers import HOST, PATIENCE, wait_until
from ..support import together


@pytest.fixture
def location():
    return ""


def test_the_cache_follows_a_sentinels_primary(installed, configure):
    made = []

    def connect():
        made.append(deployment.client(redis, socket_timeout=PATIENCE))
        return made[-1]

    with deployments.Sentinel() as deployment:
        deployment.start()
        cache = configure(CLIENT=connect, TENANT=None, TIMEOUT=...)
        cache.set("key", 1)
        assert together(3, lambda _: caches["default"].get("key")) == [1, 1, 1]
        assert configure(CLIENT=connect, TENANT=None, TIMEOUT=..., NAME="other").get("key") is None
        deployment.promote()
        deployment.primary.stop()
        wait_until(lambda: cache.set("new", 2) or cache.get("new") == 2)
    assert len(made) == 1


@pytest.mark.parametrize("ignores_faults", [True, False])
def test_a_cluster_that_is_down_as_the_site_starts_is_used_once_it_is_up(
    cluster,
    server,
    configure,
    clock,
    monkeypatch,
    caplog,
    ignores_faults,
):
    monkeypatch.setattr(_storage, "monotonic", clock)
    tries = []

    def connect():
        tries.append(port)
        return redis.RedisCluster(HOST, port, socket_timeout=PATIENCE, retry=Retry(NoBackoff(), 0))

    with server.stopped():
        port = server.port
        cache = configure(
            CLIENT=connect, TENANT=None, TIMEOUT=..., SHARDS=6, IGNORE_EXCEPTIONS=ignores_faults
        )
        assert "cannot use Redis yet" in caplog.text
        clock.now += 1
        if ignores_faults:
            cache.set("key", 1)
            assert not any([cache.get("key"), cache.add("key", 1), cache.ttl("key"), cache.get_many(["key"])])
        with pytest.raises(redis.ConnectionError, match="CLIENT could not connect"):
            (cache.delete if ignores_faults else cache.get)("key")
        assert len(tries) == 2
    port, clock.now = cluster[0].port, clock.now + 1
    values = {f"key{number}": number for number in range(12)}
    assert cache.set_many(values, 60) == [] and cache.get_many(values) == values
    assert cache.incr("key1") == 2 and 0 < cache.ttl("key1") <= 60
    assert len(tries) == 3 and sum(bool(node.admin.keys()) for node in cluster) > 1
