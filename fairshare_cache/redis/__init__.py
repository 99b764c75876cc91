"""The same cache on a Redis server, shared by many processes. Needs the `redis` extra."""

try:
    import redis as _redis  # noqa: F401
except ImportError as error:
    raise ImportError(
        'fairshare_cache.redis needs the redis extra. In a clone, run: pip install ".[redis]"'
    ) from error

from ._cache import AsyncRedisReservedCache, AsyncRedisTenantView, RedisReservedCache, RedisTenantView
from ._health import HealthReport
from ._layout import LaterLayoutError, LayoutError
from ._observer import AsyncRedisObserver, RedisObserver
from ._sealing import Codec

__all__ = [
    "AsyncRedisObserver",
    "AsyncRedisReservedCache",
    "AsyncRedisTenantView",
    "Codec",
    "HealthReport",
    "LaterLayoutError",
    "LayoutError",
    "RedisObserver",
    "RedisReservedCache",
    "RedisTenantView",
]
