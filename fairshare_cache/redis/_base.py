"""What the synchronous and asynchronous caches share: their options, and what the decorator sees of them."""

import math
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar, Final, Generic, Literal, NoReturn

from cachetools import Cache

from .._core.backend import Entries, Function, Steps
from .._core.lifetimes import Duration, Lifetime, checked_lifetime, seconds_of
from .._core.mapping import UNSET, K, V
from .._core.shares import Amount
from .._core.view import ViewKeys
from ._async_driver import AsyncDriver
from ._bulk import Bulk
from ._driver import SyncDriver
from ._functions import RedisEntries
from ._health import HealthReport
from ._keys import Keys, is_call
from ._layout import Placement
from ._leases import Leases
from ._names import shared_name
from ._sealing import Codec, Sealer, Secret
from ._server import Server
from ._settings import checked_shares
from ._table import STORED_BYTES, Table

_NO_PROCESS_SEES_ALL: Final = "no one process sees all of a shared cache's"


class CacheBase(Generic[K, V]):
    _driver_class: ClassVar[type[SyncDriver] | type[AsyncDriver]]

    def __init__(
        self,
        client: Any,
        name: str,
        maxsize: float,
        *,
        secret: Secret | Sequence[Secret] | None = None,
        codec: Codec | None = None,
        shards: int = 1,
        getsizeof: Callable[[V], float] | Literal["bytes"] | None = None,
        reserves: Mapping[Any, Amount] | None = None,
        default_reserve: Amount | None = None,
        limits: Mapping[Any, Amount] | None = None,
        default_limit: Amount | None = None,
        tenant_of: Callable[[K], Hashable] | None = None,
        ttl: Lifetime = None,
        seed: int | str | bytes | None = None,
        lease: Duration = 10.0,
        timeout: Duration | None = UNSET,
        fail_fast: bool = False,
        timer: None = None,
        on_remove: None = None,
        rounding: Literal["fast"] = "fast",
    ) -> None:
        """Check the options. The server is not contacted until the first use, or `open`.

        Args:
            client: A redis-py client, for one server or a cluster.
            name: Every process that opens this name shares the cache.
            maxsize: The capacity, in entries or in the units of `getsizeof`.
            secret: Signs the values, which are pickled unless there is a codec. Of a list, the
                first signs and any verifies.
            codec: An object with `dumps` and `loads`, to use instead of pickle.
            shards: How many parts the cache has, each with its part of every amount.
            getsizeof: Value to a whole number, or `"bytes"` for the length of the value as stored.
            lease: How long other processes wait for the load of a worker that has died.
            timeout: How long to wait for each reply, by default a second. None leaves it to the client.
            fail_fast: While the server is known to be down, lookups and stores raise without trying it.

        The other options are `ReservedCache`'s, except that `timer`, `on_remove` and
        `rounding="exact"` are refused.
        """
        _refuse_local_options(timer, on_remove, rounding)
        if getsizeof is None and getattr(self, "getsizeof", Cache.getsizeof) is not Cache.getsizeof:
            getsizeof = self.getsizeof  # type: ignore[attr-defined]  # a subclass's, as cachetools allows
        if not (getsizeof is None or callable(getsizeof) or getsizeof == STORED_BYTES):
            raise TypeError(f'getsizeof must be a function or "{STORED_BYTES}", not {getsizeof!r}')
        if tenant_of is not None and not callable(tenant_of):
            raise TypeError(f"tenant_of must be a function, not {tenant_of!r}")
        if not isinstance(seed, int | float | str | bytes | None):
            raise TypeError(f"seed must be a number, a string or bytes, not {seed!r}")
        layout = Placement(name, shards)
        given = {
            "maxsize": maxsize,
            "reserves": reserves,
            "default_reserve": default_reserve,
            "limits": limits,
            "default_limit": default_limit,
        }
        shares = checked_shares(given, shards)
        sealer = Sealer(name, secret, codec)
        lease_seconds = _positive_seconds(lease, "lease")
        self._driver: SyncDriver | AsyncDriver = self._new_driver(client, name, timeout)
        self._server = Server(layout, shares, self._driver.health, seed)
        self._functions: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._fail_fast = fail_fast
        self._tenant_of = tenant_of
        self._keys = Keys(self._server, tenant_of)
        self._table = Table(self._server, self._keys, sealer, getsizeof, checked_lifetime(ttl))
        self._bulk = Bulk(self._table)
        self._leases = Leases(self._server, self._driver, lease_seconds)

    @classmethod
    def _new_driver(cls, client: Any, name: str, timeout: Duration | None = UNSET) -> Any:
        seconds = timeout if timeout is UNSET or timeout is None else _positive_seconds(timeout, "timeout")
        return cls._driver_class(client, name, seconds)

    @property
    def name(self) -> str:
        """The name under which the server holds the cache."""
        return self._server.layout.name

    def health(self) -> HealthReport:
        """Return what this process has seen of the server, without asking it."""
        return self._driver.health.report()

    def recording(self, path: object) -> NoReturn:
        """Not available on Redis."""
        raise TypeError(f"recording needs an in-process cache: {_NO_PROCESS_SEES_ALL} traffic")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}, shards={self._server.layout.shards}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be pickled or copied; open the same name instead")

    def _entries_of(self, function: Function) -> Entries:
        name = shared_name(function, self._functions)
        return RedisEntries(self._table, self._leases, self._driver, name, function)

    def _owner_of_key(self, key: object) -> Hashable:
        return self._keys.owner(key)

    def _opening(self, **settings: Any) -> Steps[None]:
        yield from self._server.open({name: value for name, value in settings.items() if value is not UNSET})
        yield from self._server.settle()


class ViewBase(ViewKeys):
    def __init__(self, cache: CacheBase[Any, Any], tenant: Hashable | ContextVar[Any]) -> None:
        super().__init__(cache, tenant)
        if not isinstance(tenant, ContextVar):
            cache._keys.tenant(tenant)  # refuses one that means nothing to another process

    def _short_key(self, key: Any) -> Any:
        return UNSET if is_call(key) else super()._short_key(key)


def found(value: Any, default: Any, key: object) -> Any:
    """The value, or else the default, or else a `KeyError`."""
    if value is not UNSET:
        return value
    if default is UNSET:
        raise KeyError(key)
    return default


def _refuse_local_options(timer: object, on_remove: object, rounding: object) -> None:
    if timer is not None:
        raise TypeError("timer cannot be used on Redis: lifetimes run on the server's clock")
    if on_remove is not None:
        raise TypeError(f"on_remove cannot be used on Redis: {_NO_PROCESS_SEES_ALL} removals")
    if rounding != "fast":
        raise ValueError(f'rounding must be "fast" on Redis, not {rounding!r}')


def _positive_seconds(duration: object, option: str) -> float:
    seconds = seconds_of(duration, option, "seconds or a timedelta")
    if not 0 < seconds < math.inf:
        raise ValueError(f"{option} must be more than zero and finite, not {duration!r}")
    return float(seconds)
