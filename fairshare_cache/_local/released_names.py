"""Pickles and keys on Redis name classes and functions by module, so released names must go on resolving."""

import sys

from .._core import errors, keys, stats, tenancy
from . import cache, contents, snapshot

_MODULES = {
    "_cache": cache,
    "_errors": errors,
    "_keys": keys,
    "_local.scope": contents,
    "_scope": contents,
    "_snapshot": snapshot,
    "_stats": stats,
    "_tenancy": tenancy,
}
for _name, _module in _MODULES.items():
    sys.modules[f"fairshare_cache.{_name}"] = _module

# These are still written under their released names, so that workers of two releases can share them.
contents.Token.__module__ = "fairshare_cache._local.scope"
keys.Frozen.__module__ = "fairshare_cache._keys"
type(tenancy.SHARED).__module__ = "fairshare_cache._tenancy"
stats.Cause.__module__ = stats.Stats.__module__ = "fairshare_cache._stats"
