"""A request that is sent twice gives the right answer or a `RedisError`, and is carried out once."""

import asyncio
import contextlib
import os

import pytest
import redis
import redis.asyncio
from redis.backoff import NoBackoff

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _server

from .servers import HOST
from .tools import SECRET, Blocking


class Losses:
    """Breaks the connection once the server has answered a chosen script, below redis-py's retries."""

    def __init__(self, monkeypatch):
        self.left, self.meanwhile = 0, lambda: None
        read, read_async = redis.connection.Connection.read_response, redis.asyncio.Connection.read_response

        def read_response(connection, *args, **kwargs):
            reply = read(connection, *args, **kwargs)
            if self._is_lost(reply):
                connection.disconnect()
                raise redis.ConnectionError("the reply was lost")
            return reply

        async def read_response_async(connection, *args, **kwargs):
            reply = await read_async(connection, *args, **kwargs)
            if self._is_lost(reply):
                await connection.disconnect()
                raise redis.ConnectionError("the reply was lost")
            return reply

        monkeypatch.setattr(redis.connection.Connection, "read_response", read_response)
        monkeypatch.setattr(redis.asyncio.Connection, "read_response", read_response_async)

    def _is_lost(self, reply):
        if self.left and isinstance(reply, list) and reply and isinstance(reply[0], bytes):
            self.left -= 1
            if not self.left:
                self.meanwhile()
                return True
        return False


@pytest.fixture
def losses(monkeypatch):
    return Losses(monkeypatch)


@pytest.fixture(params=["sync", "sync client's retries", "sync cluster", "async", "async cluster"])
def cache(request):
    is_async, is_cluster = request.param.startswith("async"), "cluster" in request.param
    server = request.getfixturevalue("cluster")[0] if is_cluster else request.getfixturevalue("server")
    library = redis.asyncio if is_async else redis
    kind = library.RedisCluster if is_cluster else library.Redis
    client = kind(
        host=HOST,
        port=server.port,
        retry=library.retry.Retry(NoBackoff(), 3),
        retry_on_error=[redis.ConnectionError],
    )
    options = {"secret": SECRET, "timeout": 30 if request.param in ("sync", "async") else None}
    if is_async:
        with asyncio.Runner() as runner:
            yield Blocking(AsyncRedisReservedCache(client, "test", 100, **options), runner.run)
            runner.run(client.aclose())
    else:
        with client, contextlib.closing(RedisReservedCache(client, "test", 100, **options)) as cache:
            yield cache


def popped(cache):
    key, value = cache.popitem()
    return (key, value) in (("a", 1), ("b", 1))


# The action, its answer, the values that it leaves, and whether it may raise.
ACTIONS = {
    "add": (lambda cache: cache.add("c", 5), True, [1, 1, 5], False),
    "add of a present key": (lambda cache: cache.add("a", 1), False, [1, 1], False),
    "setdefault": (lambda cache: cache.setdefault("c", 5), 5, [1, 1, 5], False),
    "modify": (lambda cache: cache.modify("a", lambda value: value + 1), 2, [1, 2], False),
    "del": (lambda cache: cache.__delitem__("a"), None, [1], False),
    "touch": (lambda cache: cache.touch("a", ttl=0), True, [1], False),
    "invalidate_tag": (lambda cache: cache.invalidate_tag("tag"), 2, [], False),
    "pop": (lambda cache: cache.pop("a", None), 1, [1], True),
    "popitem": (popped, True, [1], True),
}


def test_whichever_reply_is_lost(cache, losses):
    for name, (action, answer, left, may_raise) in ACTIONS.items():
        for lost in range(1, 10):
            cache.clear()
            for key in "ab":
                cache.set(key, 1, tags=["tag"])
            losses.left = lost
            with contextlib.suppress(*[redis.RedisError] * may_raise):
                assert action(cache) == answer, name
            was_reached, losses.left = not losses.left, 0
            assert sorted(cache.values()) == left, name
            if not was_reached:
                break
        assert 1 < lost < 9


def test_the_answer_holds_though_others_change_the_key_before_the_repeat(make, losses):
    cache, other, seen = make(), make(), []
    cache.open()
    losses.left, losses.meanwhile = 1, lambda: seen.append(other.pop("job"))
    assert cache.add("job", 1) and seen == [1] and "job" not in cache

    cache["job"] = 1
    losses.left, losses.meanwhile = 1, lambda: other.add("job", 2)
    del cache["job"]
    assert cache["job"] == 2


def test_an_invalidation_says_that_there_was_an_entry(make, losses):
    load = reserved_cache(cache=make(), name="load")(lambda: 1)
    load()
    losses.left = 1
    assert load.cache_invalidate() is True


def test_expired_entries_are_not_lost_in_silence(make, losses, advance):
    cache = make()
    cache.set("key", 1, ttl=1)
    advance(2)
    losses.left = 1
    with pytest.raises(redis.RedisError, match="may have been carried out"):
        cache.expire()


def test_a_copy_that_arrives_after_a_later_request_does_nothing(make, server, monkeypatch):
    client, sent = server.client(), []
    cache, execute = make(client=client, timeout=None), client.execute_command
    cache.add("other", 1)
    monkeypatch.setattr(client, "execute_command", lambda *c, **o: sent.append(c) or execute(*c, **o))
    cache.add("key", 1)
    del cache["key"]
    execute(*sent[0])
    assert "key" not in cache


def test_an_answer_that_outlasts_its_receipt_is_not_trusted(make, losses, clock, monkeypatch):
    monkeypatch.setattr(_server, "monotonic", clock)
    cache = make()
    cache.open()
    losses.left, losses.meanwhile = 1, lambda: setattr(clock, "now", clock.now + _server.SECONDS_KEPT + 1)
    with pytest.raises(redis.RedisError, match="may have been carried out"):
        cache.add("key", 1)


def test_receipts_are_few_hold_no_values_and_are_swept(make, server, advance, monkeypatch):
    cache = make()

    def receipts():
        data = server.admin.hgetall(cache._server.layout.keys[0][0])
        return [record for field, record in data.items() if field.startswith(b"r:")]

    for process in range(3):
        monkeypatch.setattr(os, "getpid", lambda process=process: -process)
        for key in range(10):
            assert cache.add(key, "confidential") and cache.pop(key)
    assert len(receipts()) == 3 and b"confidential" not in b"".join(receipts())
    advance(_server.SECONDS_KEPT + 1)
    cache.add("key", 1)
    assert len(receipts()) == 3
    advance(_server.SECONDS_KEPT + 1)
    cache.add("key", 1)
    assert len(receipts()) == 1
