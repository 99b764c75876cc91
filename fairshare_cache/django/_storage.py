"""The caches behind the back ends. Django makes a back end for each thread and task, and they share these."""

import inspect
import pickle
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeGuard

from .. import NoRoomError, ReservedCache
from ._settings import Configuration


class Storage:
    """A cache, and how to put values in it so that whoever reads one gets a copy."""

    cache: Any
    outages: tuple[type[Exception], ...] = ()  # the faults that are ignored

    def __init__(self) -> None:
        self.page_reader: ContextVar[Hashable] = ContextVar("the tenant who last looked for a page")

    @property
    def refusals(self) -> tuple[type[Exception], ...]:
        """The errors of a store that is to be dropped."""
        return NoRoomError, *self.outages

    def dumps(self, value: Any) -> Any:
        return value

    def loads(self, stored: Any) -> Any:
        return stored

    def is_up(self) -> bool:
        return True


class LocalStorage(Storage):
    """The cache holds pickles, but users' functions are given the values, as on Redis."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__()
        if arguments.get("getsizeof") == "bytes":
            arguments = arguments | {"getsizeof": len}
        elif _is_function(getsizeof := arguments.get("getsizeof")):
            arguments = arguments | {"getsizeof": lambda stored: getsizeof(self.loads(stored))}
        if _is_function(on_remove := arguments.get("on_remove")):
            arguments = arguments | {
                "on_remove": lambda key, stored, cause: on_remove(key, self.loads(stored), cause)
            }
        self.cache = ReservedCache(**arguments)

    def dumps(self, value: Any) -> bytes:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def loads(self, stored: bytes) -> Any:
        return pickle.loads(stored)


class RedisStorage(Storage):
    def __init__(self, url: str, name: str, arguments: dict[str, Any], ignores_faults: bool) -> None:
        from ..redis import LaterLayoutError, RedisReservedCache  # first, since it names the missing extra

        # isort: split
        from redis import RedisError

        super().__init__()
        if ignores_faults:
            self.outages = (RedisError, LaterLayoutError)
        else:
            # Django takes even an error for a missing session, so only waiting keeps its user logged in.
            arguments = {"timeout": None} | arguments
        self.cache = RedisReservedCache(_client_for(url), name, fail_fast=ignores_faults, **arguments)

    def is_up(self) -> bool:
        return bool(self.cache.health().up)


_storages: list[tuple[Configuration, Storage]] = []  # settings hold dicts, and cannot be hashed
_clients: dict[str, Any] = {}


def storage_for(configuration: Configuration) -> Storage:
    """Threads that race here may each make one, but all of them use the first in the list."""
    while True:
        for known, storage in _storages:
            if known == configuration:
                return storage
        url, name, arguments, ignores_faults = configuration
        made = LocalStorage(arguments) if url is None else RedisStorage(url, name, arguments, ignores_faults)
        _storages.append((configuration, made))


def _is_function(option: object) -> TypeGuard[Callable[..., Any]]:
    """Anything else is passed on as it is, for the cache to refuse."""
    return callable(option) and not inspect.iscoroutinefunction(option)


def _client_for(url: str) -> Any:
    from redis import Redis

    try:
        client = Redis.from_url(url)
    except ValueError:  # its message may quote the password
        raise ValueError(
            "LOCATION is not the URL of one Redis server. Check its port and options, "
            "and percent-encode any punctuation in the password"
        ) from None
    try:
        # This does not connect, but finds a misspelt option now and not at the first request.
        client.connection_pool.connection_class(**client.connection_pool.connection_kwargs)
    except TypeError as error:
        raise ValueError(f"LOCATION has an option that redis-py does not know: {error}") from None
    return _clients.setdefault(url, client)
