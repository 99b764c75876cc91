"""Reading an entry of `CACHES`. Mistakes raise `TypeError` or `ValueError`."""

import difflib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, Final, NamedTuple, TypeAlias, TypeGuard

from django.conf import settings
from django.utils.crypto import salted_hmac
from django.utils.module_loading import import_string

Server: TypeAlias = str | Callable[[], Any]  # a URL, or a function that returns a client

DEFAULT_MAX_ENTRIES: Final = 300  # Django's
DEFAULT_NAME: Final = "django"

_REDIS_SCHEMES: Final = ("redis://", "rediss://", "unix://")
_REDIS_OPTIONS: Final = (
    *("NAME", "SECRET", "CODEC", "SHARDS", "LEASE", "TIMEOUT", "IGNORE_EXCEPTIONS"),
    *("LOCAL_MAXSIZE", "MAX_STALENESS"),
)
_OPTIONS: Final = (
    *("TENANT", "MAX_ENTRIES", "MAXSIZE", "GETSIZEOF", "RESERVES", "DEFAULT_RESERVE", "LIMITS"),
    *("DEFAULT_LIMIT", "SEED", "TIMER", "ON_REMOVE", "ROUNDING", "CLIENT", *_REDIS_OPTIONS),
)
_ADVICE: Final = {
    "TTL": "Use Django's TIMEOUT, beside OPTIONS",
    "TENANT_OF": "Use TENANT",
    "CLIENT_CLASS": "Remove it. For Sentinel or a cluster, use CLIENT",
    "CULL_FREQUENCY": "Remove it: entries are evicted one at a time",
}


class Configuration(NamedTuple):
    server: Server | None  # None in process
    name: str
    arguments: dict[str, Any]  # for the cache's constructor
    ignores_faults: bool = True


def read(location: object, options: object) -> Configuration:
    if not isinstance(options, Mapping):
        raise TypeError(f"OPTIONS must be a dict, not a {type(options).__name__}")
    for option in options:
        if option not in _OPTIONS:
            raise ValueError(f"there is no option {option!r}. {_advice_on(str(option))}")
    place = _one_location(location)
    server = _server(place, options.get("CLIENT"))
    ignores_faults = options.get("IGNORE_EXCEPTIONS", True)
    if not isinstance(ignores_faults, bool):
        raise TypeError(f"IGNORE_EXCEPTIONS must be True or False, not {ignores_faults!r}")
    # Those for Redis are let through in process, so that only LOCATION need differ in development.
    unused = "TENANT", "CLIENT", *(_REDIS_OPTIONS if server is None else ["IGNORE_EXCEPTIONS"])
    arguments = {option.lower(): value for option, value in options.items() if option not in unused}
    if "maxsize" not in arguments:
        arguments["maxsize"] = _count(arguments.pop("max_entries", DEFAULT_MAX_ENTRIES))
    elif "max_entries" in arguments:
        raise ValueError("MAX_ENTRIES and MAXSIZE are one setting, so give only one")
    if server is None:
        return Configuration(None, place, arguments)
    if arguments.get("secret") is None:
        arguments["secret"] = _derived_secrets()
    return Configuration(server, arguments.pop("name", DEFAULT_NAME), arguments, ignores_faults)


def imported(value: object, option: str) -> object:
    """What a dotted path names, or else the value itself."""
    try:
        return import_string(value) if isinstance(value, str) else value
    except ImportError as error:
        raise ValueError(f"{option} cannot be imported: {error}") from error


def is_function_of_nothing(function: Any) -> TypeGuard[Callable[[], Any]]:
    if not callable(function) or inspect.iscoroutinefunction(function):
        return False
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # a built-in with no signature
    return True


def _server(place: str, client: object) -> Server | None:
    """No message repeats the option, since a URL or a client's `repr` may hold a password."""
    if client is None:
        return place if place.startswith(_REDIS_SCHEMES) else None
    if place:
        raise ValueError("CLIENT takes the place of LOCATION, so give only one. NAME names the cache")
    if isinstance(client, str) and ":" in client:
        raise ValueError(
            'CLIENT must be a dotted path, such as "shop.clients.connect". A URL goes in LOCATION'
        )
    function = imported(client, "CLIENT")
    if not is_function_of_nothing(function):
        raise TypeError(
            "CLIENT must be a synchronous function of no arguments that returns a redis-py client, "
            f"or its dotted path, and this {type(function).__name__} object is not"
        )
    return function


def _advice_on(option: str) -> str:
    if option in _ADVICE:
        return _ADVICE[option]
    close = difflib.get_close_matches(option.upper(), _OPTIONS, 1, 0.7)
    return f"Did you mean {close[0]}?" if close else f"The options are {', '.join(_OPTIONS)}"


def _one_location(location: object) -> str:
    """No message repeats the location, which may hold a password."""
    places: list[Any] = list(location) if isinstance(location, list | tuple) else [location]
    if not places or not all(isinstance(place, str) for place in places):
        raise TypeError("LOCATION must be a string: a Redis URL, or a name for a cache in this process")
    place: str = places[0]
    if len(places) > 1 or re.search(r"://.*[,;\s]\w+://", place):
        raise ValueError("LOCATION must be one server, not several")
    if ":/" in place and not place.startswith(_REDIS_SCHEMES):
        raise ValueError("a URL in LOCATION must begin with redis://, rediss:// or unix://")
    return place


def _count(number: object) -> object:
    """Django's own back ends take the number as text too, as it comes from the environment."""
    return int(number) if isinstance(number, str) and number.isdecimal() else number


def _derived_secrets() -> list[bytes]:
    keys = settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS
    return [salted_hmac("fairshare_cache.django", "values", key, algorithm="sha256").digest() for key in keys]
