"""Clients and servers that are set up in less usual ways."""

import asyncio
import functools

import pytest
import redis
import redis.asyncio

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _scripts

from ..support import together
from .servers import HOST, Relay, Server, wait_until
from .tools import SECRET, eventually, snapshot


@pytest.fixture
def make(make, request):
    """Caches of one name share their counts of errors."""
    return functools.partial(make, name=request.node.name)


class Vault(redis.CredentialProvider):
    is_sealed = True

    def get_credentials(self):
        if self.is_sealed:
            raise LookupError("the vault is sealed")
        return "default", "any"


@pytest.mark.parametrize("timeout", [30, None])
@pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])
async def test_a_credential_provider_that_raises_is_a_fault(server, caplog, is_async, timeout):
    vault = Vault()
    client = (server.async_client if is_async else server.client)(credential_provider=vault, db=1)
    kind = AsyncRedisReservedCache if is_async else RedisReservedCache
    cache = kind(client, "test", 10, secret=SECRET, timeout=timeout)

    async def length():
        return await cache.length() if is_async else len(cache)

    @reserved_cache(cache=cache, name="load")
    async def load(key):
        return key

    assert await load(1) == 1 and not cache.health().up and "the vault is sealed" in caplog.text
    with pytest.raises(redis.RedisError, match="credential provider raised LookupError"):
        await length()
    vault.is_sealed = False
    assert await length() == 0
    await eventually(lambda: cache.health().up)
    assert await load(1) == 1 and await length() == 1 and not server.admin.keys()
    await client.aclose() if is_async else cache.close()


@pytest.mark.skipif(not hasattr(redis.credentials, "StreamingCredentialProvider"), reason="an old redis-py")
def test_streamed_credentials_reach_the_caches_connections(make, server, caplog):
    from redis.auth.token import SimpleToken

    class Stream(redis.credentials.StreamingCredentialProvider):
        def get_credentials(self):
            return "default", "any"

        def on_next(self, callback):
            self.callback = callback

        def on_error(self, callback):
            pass

        def is_streaming(self):
            return True

    stream = Stream()
    server.admin.execute_command("ACL", "SETUSER", "renewed", "on", ">token", "~*", "+@all")
    client = server.client(credential_provider=stream, client_name="streamed", max_connections=4)
    cache = make(client=client, timeout=2)
    assert "Set socket_timeout" in caplog.text
    together(20, lambda key: cache.set(key, key))
    stream.callback(SimpleToken("token", -1, 0, {"oid": "renewed"}))
    assert len(cache) == 20 and cache.health().errors == 0
    assert {each["user"] for each in server.admin.client_list() if each["name"] == "streamed"} == {"renewed"}
    client.close()


@pytest.mark.parametrize("enabled", ["auto", False])
def test_maintenance_notifications_are_as_the_client_has_them(make, server, enabled):
    notices = pytest.importorskip("redis.maint_notifications")
    asked = []

    class Watched(redis.Connection):
        def send_command(self, *command, **options):
            asked.append("MAINT_NOTIFICATIONS" in command)
            super().send_command(*command, **options)

    with Relay(server.port) as relay:
        config = notices.MaintNotificationsConfig(enabled=enabled)
        pool = redis.ConnectionPool(
            Watched, host=HOST, port=relay.port, protocol=3, maint_notifications_config=config
        )
        cache = make(client=redis.Redis(connection_pool=pool))
        cache["key"] = 1
        assert any(asked) == bool(enabled)
        if enabled:
            first, address = set(relay._peers), f"{HOST}:{relay.port}"
            near = next(end for end in first if end.getsockname()[1] == relay.port)
            near.sendall(f">4\r\n+MOVING\r\n:1\r\n:1\r\n+{address}\r\n".encode())
            wait_until(lambda: cache["key"] == 1 and first.isdisjoint(relay._peers))
        assert cache.health().errors == 0


@pytest.mark.parametrize("most", [1, 4])
async def test_tasks_queue_for_a_small_cluster_pool(cluster, caplog, most):
    async with redis.asyncio.RedisCluster(host=HOST, port=cluster[0].port, max_connections=most) as client:
        cache = AsyncRedisReservedCache(client, "queued", 300, shards=3, secret=SECRET, timeout=30)
        await asyncio.gather(*(cache.set(key, key) for key in range(60)))
        assert await cache.length() == 60 and cache.health().errors == 0


def test_a_server_without_memory_or_unlink_works(make, caplog):
    with Server("--rename-command", "MEMORY", "", "--rename-command", "UNLINK", "") as server:
        cache = make(client=server.client())
        cache["large"] = bytes(2_000_000)  # so that the shard is weighed
        assert len(cache) == 1 and cache.health().errors == 0 and not caplog.messages
        assert RedisReservedCache.drop(server.client(), cache.name) and not server.admin.keys()


def test_a_command_that_the_server_lacks_is_named(make):
    with (
        Server("--rename-command", "ZRANGE", "") as server,
        pytest.raises(redis.RedisError, match="'zrange'"),
    ):
        make(client=server.client()).open()


def test_a_user_who_may_not_delete_is_told_so(make, server):
    rules = "reset", "on", ">password", "~*", "+@all", "-unlink", "-del"
    server.admin.execute_command("ACL", "SETUSER", "keeper", *rules)
    client = server.client(username="keeper", password="password")
    with pytest.raises(redis.exceptions.NoPermissionError, match="'unlink'"):
        make(client=client).open()
    assert not server.admin.keys()
    make().open()
    make(client=client)["key"] = 1
    before = snapshot(server.admin)
    with pytest.raises(redis.exceptions.NoPermissionError, match="'unlink'"):
        RedisReservedCache.drop(client, make().name)
    assert snapshot(server.admin) == before


def test_a_server_that_is_too_old_is_named(make, monkeypatch, caplog):
    for name, (
        source,
        _,
    ) in _scripts.SCRIPTS.items():  # Redis 6.2 takes the first line for Lua, as others do this
        monkeypatch.setitem(_scripts.SCRIPTS, name, _scripts.Script(b" " + source, b"0" * 40))
    cache = make()
    assert reserved_cache(cache=cache, name="load")(lambda: 1)() == 1 and "Redis 7.0 or later" in caplog.text
    with pytest.raises(redis.ResponseError, match=r"Redis 7\.0 or later"):
        cache.open()
