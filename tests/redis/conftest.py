import asyncio
import functools
import os
import shutil

import pytest

if os.environ.get("FAIRSHARE_REQUIRE_REDIS") != "1":
    pytest.importorskip("redis")

from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _scripts

from .audit import Shard, audit
from .servers import PROGRAM, Server, cluster_of
from .tools import SECRET

_linked = functools.cache(_scripts.linked)


@pytest.fixture(scope="session")
def installed():
    if shutil.which(PROGRAM) is None:
        if os.environ.get("FAIRSHARE_REQUIRE_REDIS") == "1":
            pytest.fail(f"{PROGRAM} is not installed, and FAIRSHARE_REQUIRE_REDIS=1")
        pytest.skip(f"{PROGRAM} is not installed")


@pytest.fixture(scope="session")
def shared_server(installed):
    with Server() as server:
        yield server


@pytest.fixture(scope="session")
def nodes(installed):
    with cluster_of(3) as nodes:
        yield nodes


def audit_all(client):
    for data in client.keys("fairshare:*:data"):
        index = data.removesuffix(b"data") + b"index"
        if client.exists(index):
            audit(Shard(client, (data, index)))


@pytest.fixture
def server(shared_server):
    """An empty server. Every shard that the test leaves on it is audited."""
    shared_server.admin.config_set("maxmemory", 0)
    shared_server.admin.config_set("maxmemory-policy", "noeviction")
    shared_server.admin.flushall()
    yield shared_server
    audit_all(shared_server.admin)


@pytest.fixture
def cluster(nodes):
    for node in nodes:
        node.admin.flushall()
    yield nodes
    for node in nodes:
        audit_all(node.admin)


@pytest.fixture
def make(server):
    """Each call gives another handle on one name, as another process would have."""
    caches = []

    def make(maxsize=100, *, name="test", client=None, **options):
        # A busy machine must not pass for a hung server.
        options = {"secret": SECRET, "timeout": 30} | options
        caches.append(RedisReservedCache(client or server.client(), name, maxsize, **options))
        return caches[-1]

    yield make
    for cache in caches:
        cache.close()


@pytest.fixture
async def make_async(server):
    clients = []

    def make_async(maxsize=100, *, name="test", **options):
        clients.append(server.async_client())
        return AsyncRedisReservedCache(
            clients[-1], name, maxsize, **{"secret": SECRET, "timeout": 30} | options
        )

    yield make_async
    await asyncio.gather(*(client.aclose() for client in clients))


@pytest.fixture
def edit_scripts(monkeypatch):
    text = "\n".join(_scripts.FILES.values())

    def edit(old, new):
        nonlocal text
        assert old in text
        text = text.replace(old, new)
        monkeypatch.setattr(_scripts, "SCRIPTS", _linked(text))

    return edit


@pytest.fixture
def advance(server, edit_scripts):
    """Stop the clock that the scripts read, and return a function that moves it on by whole seconds."""
    edit_scripts("redis.call('TIME')", "{redis.call('GET', 'clock'), 0}")
    server.admin.set("clock", 1_000_000)
    return lambda seconds: server.admin.incrby("clock", seconds)
