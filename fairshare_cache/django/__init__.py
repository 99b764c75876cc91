"""A back end for Django's cache API, in process or on Redis. Needs the `django` extra."""

try:
    import django as _django  # noqa: F401
except ImportError as error:
    raise ImportError(
        'fairshare_cache.django needs the django extra. In a clone, run: pip install ".[django]"'
    ) from error

from ._backend import ReservedCacheBackend

__all__ = ["ReservedCacheBackend"]
