"""A cache in which every tenant has a reserve, and idle room is lent."""

from . import _released_names  # noqa: F401
from ._decorator import CachedFunction, CacheInfo, reserved_cache
from ._errors import NoRoomError, TenantError
from ._local.cache import ReservedCache
from ._local.records import COMPILED
from ._stats import Cause, Stats
from ._tenancy import SHARED
from ._view import TenantView

__version__ = "0.2.0"

__all__ = [
    "COMPILED",
    "SHARED",
    "CacheInfo",
    "CachedFunction",
    "Cause",
    "NoRoomError",
    "ReservedCache",
    "Stats",
    "TenantError",
    "TenantView",
    "reserved_cache",
]
