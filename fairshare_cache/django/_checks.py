"""What `manage.py check` says.

It makes a back end for each alias, and would not run a check that was registered only then. So the back end
raises and warns as it is made, which needs no entry in `INSTALLED_APPS`.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Final

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import SystemCheckError

from ._settings import DEFAULT_MAX_ENTRIES, Configuration, read

_BACKEND: Final = "fairshare_cache.django.ReservedCacheBackend"
_CACHE_SESSIONS: Final = "django.contrib.sessions.backends.cache"  # and cached_db

_reviewed: list[object] = []


class SettingsError(ImproperlyConfigured, SystemCheckError):
    """A command prints this kind of error without a traceback."""


def settings_error(location: object, params: Mapping[str, Any], error: Exception) -> SettingsError:
    aliases = " and ".join(f"CACHES[{alias!r}]" for alias in _aliases_of(location, params))
    return SettingsError(f"{aliases or 'ReservedCacheBackend'}: {error}")


def warn_once(location: object, params: Mapping[str, Any], configuration: Configuration) -> None:
    """Warn of settings that are allowed, but are unlikely to be meant."""
    if (location, params) in _reviewed:
        return
    _reviewed.append((location, params))
    for alias in _aliases_of(location, params):
        for doubt in _doubts(alias, params.get("OPTIONS", {}), configuration):
            warnings.warn(f"CACHES[{alias!r}]: {doubt}", stacklevel=1)


def _aliases_of(location: object, params: Mapping[str, Any]) -> list[str]:
    """Django does not tell a back end its alias."""
    return [
        alias
        for alias, entry in settings.CACHES.items()
        if {"LOCATION": "", **entry, "BACKEND": None} == {**params, "LOCATION": location, "BACKEND": None}
    ]


def _doubts(alias: str, options: Mapping[str, Any], configuration: Configuration) -> Iterator[str]:
    if configuration.url and not {"MAX_ENTRIES", "MAXSIZE"} & set(options):
        yield f"without MAX_ENTRIES, the cache holds only {DEFAULT_MAX_ENTRIES} entries"
    for rival in _rivals(alias, configuration):
        setting = "NAME" if configuration.url else "LOCATION"
        yield f"CACHES[{rival!r}] names the same cache with other options. Give each its own {setting}"
    if options.get("TENANT") is None:
        if configuration.arguments.get("reserves") or configuration.arguments.get("limits"):
            yield "without TENANT, every entry belongs to SHARED, whatever RESERVES and LIMITS name"
        return
    for middleware in _outermost_users(alias):
        yield f"{middleware} uses the cache outside any middleware that could set the tenant. Put yours first"


def _rivals(alias: str, mine: Configuration) -> Iterator[str]:
    """The earlier aliases that disagree with this one."""
    for other, entry in settings.CACHES.items():
        if other == alias:
            return
        if entry.get("BACKEND") == _BACKEND:
            try:
                theirs = read(entry.get("LOCATION", ""), entry.get("OPTIONS", {}))
            except (TypeError, ValueError):
                continue  # its own back end reports that
            if (theirs.url, theirs.name) == (mine.url, mine.name) and theirs != mine:
                yield other


def _outermost_users(alias: str) -> Iterator[str]:
    """Django's middleware that uses the alias, with nothing but Django's own before it."""
    has_sessions = alias == settings.SESSION_CACHE_ALIAS and settings.SESSION_ENGINE.startswith(
        _CACHE_SESSIONS
    )
    has_pages = alias == settings.CACHE_MIDDLEWARE_ALIAS
    for path in settings.MIDDLEWARE or ():
        if not path.startswith("django."):
            return
        name = path.rpartition(".")[2]
        if (has_sessions and name == "SessionMiddleware") or (has_pages and name.endswith("CacheMiddleware")):
            yield name
