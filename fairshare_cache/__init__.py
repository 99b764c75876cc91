"""A cache in which every tenant has a reserve, and idle room is lent."""

from ._core.errors import BusyError, NoRoomError, TenantError
from ._core.stats import Cause, SlotStats, Stats
from ._core.tenancy import SHARED
from ._core.view import TenantView
from ._decorator import CachedFunction, CacheInfo, reserved_cache
from ._loading.semaphore import FairSemaphore
from ._local import released_names as _released_names  # noqa: F401
from ._local.cache import ReservedCache
from ._local.contents import COMPILED

__version__ = "0.3.0"

__all__ = [
    "COMPILED",
    "SHARED",
    "BusyError",
    "CacheInfo",
    "CachedFunction",
    "Cause",
    "FairSemaphore",
    "NoRoomError",
    "ReservedCache",
    "SlotStats",
    "Stats",
    "TenantError",
    "TenantView",
    "reserved_cache",
]
