"""The example services as service.py runs them: on PostgreSQL, with only the decorator exchanged."""

import asyncio
import functools
import json
import os
import threading
from collections import defaultdict

import redis
import redis.asyncio
from async_lru import alru_cache
from catalogue import CONNECTIONS
from psycopg.rows import dict_row
from psycopg_pool import ConnectionPool

from fairshare_cache import ReservedCache, reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache

SETUP = json.loads(os.environ["SETUP"])
MAXSIZE, TTL = 200, 300

# It sleeps, as for a disk or a lock, so that the pool runs out long before the processors do.
QUERY = """
WITH pause AS MATERIALIZED (SELECT %s * (0.5 + random()) AS seconds)
SELECT products.*, seconds, extract(epoch FROM statement_timestamp())::float8 AS started
FROM products, pause, pg_sleep(seconds) WHERE tenant = %s AND id = %s
"""


class PostgresCatalogue:
    def __init__(self) -> None:
        options = {"autocommit": True, "row_factory": dict_row}
        self.pool = ConnectionPool(SETUP["postgres"], min_size=CONNECTIONS, kwargs=options, open=True)
        self.pool.wait()

    def product(self, tenant: str, product_id: int) -> dict | None:
        with self.pool.connection() as connection:
            return connection.execute(QUERY, (SETUP["query_seconds"], tenant, product_id)).fetchone()


def on_postgres(service):
    """Return the body of the service's cached function."""
    service.TENANTS, service.catalogue = SETUP["tenants"], PostgresCatalogue()
    return service.load_product.__wrapped__


def ours(service, tenant, client_class, cache_class):
    if SETUP["redis"]:
        cache = cache_class(client_class.from_url(SETUP["redis"]), "catalogue", MAXSIZE, secret="benchmark")
    else:
        cache = ReservedCache(MAXSIZE)
    max_loads = {None: None, "slots": CONNECTIONS, "example": service.database}[SETUP["limit"]]
    return reserved_cache(cache=cache, tenant=tenant, ttl=TTL, max_loads=max_loads)


def fastapi_app():
    import fastapi_service as service

    body = on_postgres(service)
    if not SETUP["lru"]:
        decorator = ours(service, service.tenant, redis.asyncio.Redis, AsyncRedisReservedCache)
        service.load_product = decorator(body)
        return service.app

    shared, own = asyncio.Semaphore(CONNECTIONS), defaultdict(lambda: asyncio.Semaphore(CONNECTIONS // 2))

    @alru_cache(MAXSIZE, ttl=TTL)
    async def load(tenant, product_id):
        if SETUP["limit"] is None:
            return await body(product_id)
        async with shared if SETUP["limit"] == "shared" else own[tenant]:
            return await body(product_id)

    service.load_product = lambda product_id: load(service.tenant.get(), product_id)
    return service.app


def flask_app():
    import flask_service as service

    body = on_postgres(service)
    if not SETUP["lru"]:
        service.load_product = ours(service, service.current_tenant, redis.Redis, RedisReservedCache)(body)
        return service.app

    shared = threading.Semaphore(CONNECTIONS)

    @functools.lru_cache(MAXSIZE)
    def load(tenant, product_id):
        if SETUP["limit"] is None:
            return body(product_id)
        with shared:
            return body(product_id)

    service.load_product = lambda product_id: load(service.current_tenant(), product_id)
    return service.app
