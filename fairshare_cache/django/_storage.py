"""The caches behind the back ends. Django makes a back end for each thread and task, and they share these."""

import inspect
import logging
import math
import pickle
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from time import monotonic
from typing import Any, Final, TypeGuard

from .. import NoRoomError, ReservedCache
from ._settings import Configuration, Server

SECONDS_BETWEEN_TRIES: Final = 1.0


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
        if _is_function(getsizeof := arguments.get("getsizeof")):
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
    """A cluster's client connects as it is made. Until that succeeds, each use of `cache` tries again."""

    def __init__(self, server: Server, name: str, arguments: dict[str, Any], ignores_faults: bool) -> None:
        from ..redis import LaterLayoutError, RedisReservedCache  # first, since it names the missing extra

        # isort: split
        from redis import RedisError

        super().__init__()
        if ignores_faults:
            self.outages = (RedisError, LaterLayoutError)
        else:
            # Django takes even an error for a missing session, so only waiting keeps its user logged in.
            arguments = {"timeout": None} | arguments
        self._new_cache: Callable[[], object] = lambda: RedisReservedCache(
            _client_for(server), name, fail_fast=ignores_faults, **arguments
        )
        self._pause = SECONDS_BETWEEN_TRIES if ignores_faults else 0
        self._next_try = -math.inf
        try:
            self._open()
        except RedisError as error:
            logging.getLogger("fairshare_cache").warning("The cache %r cannot use Redis yet: %s", name, error)

    def __getattr__(self, name: str) -> Any:
        if name != "cache":
            raise AttributeError(name)
        return self._open()

    def is_up(self) -> bool:
        return "cache" in vars(self) and bool(self.cache.health().up)

    def _open(self) -> Any:
        from redis.exceptions import ConnectionError, RedisClusterException, RedisError

        if monotonic() < self._next_try:
            raise ConnectionError("CLIENT could not connect a moment ago")
        self._next_try = monotonic() + self._pause  # so that other threads do not all wait too
        try:
            return vars(self).setdefault("cache", self._new_cache())
        except (RedisError, RedisClusterException) as error:
            self._next_try = monotonic() + self._pause
            raise ConnectionError(f"CLIENT could not connect: {error}") from error


_storages: list[tuple[Configuration, Storage]] = []  # settings hold dicts, and cannot be hashed
_clients: dict[Server, Any] = {}


def storage_for(configuration: Configuration) -> Storage:
    """Threads that race here may each make one, but all of them use the first in the list."""
    while True:
        for known, storage in _storages:
            if known == configuration:
                return storage
        server, name, arguments, ignores_faults = configuration
        made = (
            LocalStorage(arguments)
            if server is None
            else RedisStorage(server, name, arguments, ignores_faults)
        )
        _storages.append((configuration, made))


def _is_function(option: object) -> TypeGuard[Callable[..., Any]]:
    """Anything else is passed on as it is, for the cache to refuse."""
    return callable(option) and not inspect.iscoroutinefunction(option)


def _client_for(server: Server) -> Any:
    if server not in _clients:
        _clients.setdefault(server, _client_at(server) if isinstance(server, str) else _client_from(server))
    return _clients[server]


def _client_from(function: Callable[[], Any]) -> Any:
    client = function()
    execute = getattr(client, "execute_command", None)
    if not _is_function(execute) or not hasattr(client, "get_connection_kwargs"):
        raise TypeError(
            "CLIENT must return a synchronous client: a redis.Redis, a redis.RedisCluster or the result of "
            f"Sentinel.master_for. It returned a {type(client).__module__}.{type(client).__qualname__}"
        )
    return client


def _client_at(url: str) -> Any:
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
    return client
