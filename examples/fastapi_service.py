"""A product service whose tenants share one cache, and take turns at the database.

    uvicorn --app-dir examples fastapi_service:app
    curl -H 'X-Tenant: acme' localhost:8000/products/1
    curl -H 'X-Tenant: acme' 'localhost:8000/products?id=1&id=2'
    curl localhost:8000/stats
    curl localhost:8000/metrics

With REDIS_URL and CACHE_SECRET set, the cache is on Redis, and `--workers 4` share it. They share its
statistics too, so a worker's /metrics then has only its own errors, and one more process exports the rest:

    uvicorn --app-dir examples fastapi_service:exporter --port 9000

A real service takes the tenant from verified credentials, not from a header that anyone can set.
"""

import dataclasses
import inspect
import os
from contextvars import ContextVar
from typing import Annotated

from catalogue import CONNECTIONS, TENANTS, Catalogue
from fastapi import FastAPI, HTTPException, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.datastructures import Headers
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from fairshare_cache import BusyError, FairSemaphore, ReservedCache, TenantError, reserved_cache
from fairshare_cache.prometheus import ReservedCacheCollector

SETTINGS = {"maxsize": 200, "reserves": {"acme": 50}}

registry = CollectorRegistry()

if url := os.environ.get("REDIS_URL"):
    import redis
    import redis.asyncio

    from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache

    if not os.environ.get("CACHE_SECRET"):
        raise SystemExit("Set CACHE_SECRET too: it signs the values that are stored on Redis.")
    client = redis.asyncio.Redis.from_url(url)
    cache = AsyncRedisReservedCache(client, "catalogue", secret=os.environ["CACHE_SECRET"], **SETTINGS)
    registry.register(ReservedCacheCollector(cache, statistics=False))

    shared = CollectorRegistry()
    shared.register(
        ReservedCacheCollector(RedisReservedCache.observe(redis.Redis.from_url(url), "catalogue"))
    )
    exporter = FastAPI()

    @exporter.get("/metrics")
    def get_shared_metrics():
        return Response(generate_latest(shared), media_type=CONTENT_TYPE_LATEST)
else:
    cache = ReservedCache(**SETTINGS)
    registry.register(ReservedCacheCollector(cache))

tenant: ContextVar[str | None] = ContextVar("tenant")
catalogue = Catalogue()
database = FairSemaphore(CONNECTIONS, max_waiting=200)  # each worker has its own, as it has its own pool
app = FastAPI()


class TenantMiddleware:
    """Sets the variable on every request, to None if need be.

    A server may carry context over to the next request on a connection. A sync dependency would not
    do either: it runs in a thread, and what it sets is lost.
    """

    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        name = Headers(scope=scope).get("x-tenant") if scope["type"] == "http" else None
        tenant.set(name if name in TENANTS else None)
        await self.app(scope, receive, send)


app.add_middleware(TenantMiddleware)


@app.exception_handler(TenantError)
async def reject(request, error):
    return JSONResponse({"detail": f"Send the header X-Tenant with one of: {', '.join(TENANTS)}"}, 401)


@app.exception_handler(BusyError)
async def ask_to_slow_down(request, error):
    return JSONResponse({"detail": "Too many of your requests are waiting"}, 429, {"Retry-After": "1"})


@reserved_cache(tenant=tenant, cache=cache, ttl=300, max_loads=database)
async def load_product(product_id: int) -> dict | None:
    return await run_in_threadpool(catalogue.product, tenant.get(), product_id)


@app.get("/products/{product_id}")
async def get_product(product_id: int):
    product = await load_product(product_id)
    if product is None:
        raise HTTPException(404, "No such product")
    return product


@reserved_cache(tenant=tenant, cache=cache, ttl=300, max_loads=database, batch="product_ids")
async def load_products(product_ids: list[int]) -> dict[int, dict]:
    """Each product has its own entry, and one query reads all that are missing."""
    return await run_in_threadpool(catalogue.products, tenant.get(), product_ids)


@app.get("/products")
async def list_products(ids: Annotated[list[int], Query(alias="id", max_length=100)]):
    return list((await load_products(ids)).values())


@app.post("/products/{product_id}/refresh", status_code=204)
async def refresh_product(product_id: int):
    await load_product.cache_ainvalidate(product_id)
    await load_products.cache_ainvalidate([product_id])


@app.get("/stats")
async def get_stats():
    """Each tenant's use of the cache, and this worker's database reads."""
    stats = cache.tenant_stats()
    if inspect.isawaitable(stats):
        stats = await stats
    return {
        "tenants": {name: dataclasses.asdict(each) for name, each in stats.items()},
        "database_reads": dict(catalogue.reads),
        "worker": os.getpid(),
    }


@app.get("/metrics")
def get_metrics():
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)
