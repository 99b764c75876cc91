"""Every kind of client meets every fault, and is caching again about as soon as a plain client works."""

import asyncio
import contextlib
import itertools
import time

import pytest
import redis
import redis.asyncio
from redis.exceptions import RedisClusterException

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache

from ..support import PATIENCE
from . import deployments
from .servers import SLOTS
from .tools import SECRET

pytestmark = pytest.mark.slow

NAME = "recovery"
PLAIN_KEY = f"{{{NAME}:0}}"  # in the slot of the cache's only shard
# The cache gives up before its client does, as with the defaults of both.
TIMEOUT, CLIENT_TIMEOUT = 0.4, 0.8
LEEWAY = 5  # seconds after the plain client. It takes a fraction of that, unless the machine is busy.
CONNECTIONS = 8


@pytest.fixture(scope="module")
def replicated_nodes(installed):
    assert redis.crc.key_slot(PLAIN_KEY.encode()) >= SLOTS // 2, "the replicated node must hold the cache"
    with deployments.cluster_with_a_replica() as nodes:
        yield nodes


@pytest.fixture(params=["OneAddress", "Sentinel", "Cluster"])
def deployment(request, installed):
    arguments = [request.getfixturevalue("replicated_nodes")] if request.param == "Cluster" else []
    with getattr(deployments, request.param)(*arguments) as deployment:
        deployment.start()
        yield deployment


class Worker:
    """A cached function, and a plain client to compare it with. Either kind is awaited."""

    def __init__(self, deployment, library, **timeouts):
        self._is_async = library is redis.asyncio
        self._clients = [deployment.client(library, **timeouts) for _ in range(2)]
        takes_timeout = self._is_async or isinstance(deployment, deployments.OneAddress)
        options = {"timeout": TIMEOUT} if timeouts and takes_timeout else {}
        kind = AsyncRedisReservedCache if self._is_async else RedisReservedCache
        self.cache = kind(self._clients[0], NAME, 1000, secret=SECRET, **options)
        self._keys, self._runs = itertools.count(), itertools.count()

        def load(key):
            return key, next(self._runs)

        async def load_async(key):
            return load(key)

        self._load = reserved_cache(cache=self.cache, name="load")(load_async if self._is_async else load)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for client in self._clients:
            await self._call(client.aclose if self._is_async else client.close)

    async def caches(self):
        """Whether a new result is stored and then found. Either way, no call fails."""
        key = next(self._keys)
        first, second = await self._call(self._load, key), await self._call(self._load, key)
        assert first[0] == second[0] == key
        return first == second

    async def caches_on_every_connection(self):
        return all(await asyncio.gather(*(self.caches() for _ in range(CONNECTIONS))))

    async def plain_client_works(self):
        with contextlib.suppress(redis.RedisError, RedisClusterException):
            return await self._call(self._clients[1].set, PLAIN_KEY, 1)
        # Left to itself, it would stay on a demoted server.
        if pool := getattr(self._clients[1], "connection_pool", None):
            await self._call(pool.disconnect)
        return False

    def _call(self, function, *arguments):
        return function(*arguments) if self._is_async else asyncio.to_thread(function, *arguments)


async def within(seconds, condition):
    deadline = time.monotonic() + seconds
    while not await condition():
        assert time.monotonic() < deadline, f"{condition.__name__} stayed false"
        await asyncio.sleep(0.02)


# Each fault yields what repairs it. A failed primary stays so until the test ends.
@contextlib.contextmanager
def killed(deployment):
    with deployment.primary.stopped():
        yield deployment.promote


@contextlib.contextmanager
def hung(deployment):
    with deployment.primary.hung():
        yield deployment.promote


@contextlib.contextmanager
def demoted(deployment):
    deployment.demote()
    yield None


@contextlib.contextmanager
def dropped(deployment):
    deployment.relay.drop_silently()
    yield None


@contextlib.contextmanager
def full(deployment):
    admin = deployment.primary.admin
    admin.config_set("maxmemory", 1)
    try:
        yield lambda: admin.config_set("maxmemory", 0)
    finally:
        admin.config_set("maxmemory", 0)


async def check_recovery(deployment, worker, fault):
    await within(PATIENCE, worker.plain_client_works)
    deployment.primary.admin.client_pause(100)  # so that calls overlap, and the pool grows
    await within(PATIENCE, worker.caches_on_every_connection)
    with fault(deployment) as repair:
        if repair is not None:
            assert not await worker.caches() and worker.cache.health().errors
            await asyncio.to_thread(repair)
        plain = asyncio.create_task(within(PATIENCE, worker.plain_client_works))
        while not plain.done():
            await worker.caches()
            await asyncio.wait([plain], timeout=0.02)
        await plain
        await within(LEEWAY, worker.caches_on_every_connection)
        assert worker.cache.health().up


@pytest.mark.parametrize("library", [redis, redis.asyncio], ids=["sync", "async"])
@pytest.mark.parametrize("fault", [killed, hung, demoted, dropped, full])
async def test_caching_resumes(deployment, fault, library):
    if fault is dropped and deployment.relay is None:
        deployment.add_relay()
    timeouts = {"socket_timeout": CLIENT_TIMEOUT, "socket_connect_timeout": CLIENT_TIMEOUT}
    async with Worker(deployment, library, **timeouts) as worker:
        await check_recovery(deployment, worker, fault)


@pytest.mark.parametrize("deployment", ["Cluster"], indirect=True)
async def test_an_async_cluster_client_with_its_defaults_leaves_a_hung_primary(deployment):
    if redis.asyncio.Connection().socket_timeout is None:
        pytest.skip("by default this redis-py waits for a hung server for ever")
    async with Worker(deployment, redis.asyncio) as worker:
        await check_recovery(deployment, worker, hung)
