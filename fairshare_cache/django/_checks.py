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
_SHARED_ALIAS: Final = "an alias without TENANT"
_MULTIPLIES: Final = "counts an address's requests for each tenant separately, which multiplies its limits"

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
    if configuration.server and not {"MAX_ENTRIES", "MAXSIZE"} & set(options):
        yield f"without MAX_ENTRIES, the cache holds only {DEFAULT_MAX_ENTRIES} entries"
    for rival in _rivals(alias, configuration):
        setting = "NAME" if configuration.server else "LOCATION"
        yield f"CACHES[{rival!r}] names the same cache with other options. Give each its own {setting}"
    if configuration.server and configuration.ignores_faults and _holds_only_copy_of_sessions(alias):
        yield (
            "it holds the sessions, so a user is logged out whenever Redis is slow to answer. "
            'Set "IGNORE_EXCEPTIONS": False in its OPTIONS, or use the cached_db session engine'
        )
    if options.get("TENANT") is None:
        if configuration.arguments.get("reserves") or configuration.arguments.get("limits"):
            yield "without TENANT, every entry belongs to SHARED, whatever RESERVES and LIMITS name"
        return
    for middleware in _outermost_users(alias):
        yield f"{middleware} uses the cache outside any middleware that could set the tenant. Put yours first"
    for harm in _harms_of_tenant(alias):
        yield f"with TENANT, {harm}"


def _holds_only_copy_of_sessions(alias: str) -> bool:
    return bool(alias == settings.SESSION_CACHE_ALIAS and settings.SESSION_ENGINE == _CACHE_SESSIONS)


def _harms_of_tenant(alias: str) -> Iterator[str]:
    """What it does to libraries that use the alias, and whose entries belong to no one tenant."""

    def is_installed(package: str) -> bool:
        return any(f"{app}.".startswith(f"{package}.") for app in settings.INSTALLED_APPS)

    def is_named_by(setting: str) -> bool:
        return alias == (getattr(settings, setting, None) or "default")

    if is_installed("cachalot") and is_named_by("CACHALOT_CACHE"):
        yield (
            "django-cachalot hides one tenant's writes to a shared table from the others, and breaks "
            f"migrate. Point CACHALOT_CACHE at {_SHARED_ALIAS}. If one query can give tenants different "
            "rows, as with a schema for each, CACHALOT_QUERY_KEYGEN must then add the tenant"
        )
    has_results = getattr(settings, "CELERY_RESULT_BACKEND", None) == "django-cache"
    if has_results and is_named_by("CELERY_CACHE_BACKEND"):
        yield f"Celery's workers cannot store their results. Point CELERY_CACHE_BACKEND at {_SHARED_ALIAS}"
    has_limits = is_installed("django_ratelimit") or hasattr(settings, "RATELIMIT_USE_CACHE")
    if has_limits and is_named_by("RATELIMIT_USE_CACHE"):
        yield f"django-ratelimit {_MULTIPLIES}. Point RATELIMIT_USE_CACHE at {_SHARED_ALIAS}"
    if alias != "default":
        return
    if is_installed("allauth.account") and getattr(settings, "ACCOUNT_RATE_LIMITS", None) is not False:
        yield f"django-allauth {_MULTIPLIES}. It always uses 'default', so make that {_SHARED_ALIAS}"
    throttles = getattr(settings, "REST_FRAMEWORK", {}).get("DEFAULT_THROTTLE_CLASSES", ())
    if any(str(throttle).startswith("rest_framework.") for throttle in throttles):
        yield f"Django REST framework {_MULTIPLIES}. Subclass its throttles, with {_SHARED_ALIAS} as cache"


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
            if (theirs.server, theirs.name) == (mine.server, mine.name) and _common(theirs) != _common(mine):
                yield other


def _common(configuration: Configuration) -> dict[str, Any]:
    """The arguments on which all that share a cache must agree."""
    return configuration.arguments | {"local_maxsize": None, "max_staleness": None}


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
