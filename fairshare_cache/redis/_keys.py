"""From a cache's keys to addresses on the server."""

from collections.abc import Callable, Hashable
from typing import Any, Final

from .._core.backend import UnstableKeyError
from .._core.keys import settled
from .._core.shares import Shares
from .._core.subclasses import UnkeyableError, warn_once
from .._core.tenancy import Lookalikes, tenant_of_key
from ._encoding import FunctionName, encode
from ._layout import NO_FUNCTION, Address, function_digest
from ._server import Server
from ._settings import encode_tenant

_TENANTS_REMEMBERED: Final = 4096

UNKEYABLE: Final = b"U0:"
"""The encoding of every key or tenant that cannot be told from others. Nothing is stored under it."""


class Keys:
    def __init__(self, server: Server, tenant_of: Callable[[Any], Hashable] | None) -> None:
        self._tenant_of = tenant_of
        self._server = server
        self._encoded: dict[Hashable, bytes] = {}
        self._lookalikes = Lookalikes()
        self._warned: set[str] = set()
        self._watched: Shares | None = None

    def owner(self, key: Any) -> Hashable:
        return key[0] if is_call(key) else tenant_of_key(key, self._tenant_of)

    def address(self, key: Any) -> Address:
        key = settled(key)
        tenant = self.tenant(self.owner(key))
        try:
            hash(key)  # what a dict would refuse is refused here too
            encoded = UNKEYABLE if tenant is UNKEYABLE else encode(key)
        except UnkeyableError as error:
            encoded = self._unkeyable(error)
        except RecursionError:
            raise TypeError(
                f"this {type(key).__name__} cannot be a key on Redis: it is nested too deeply"
            ) from None
        except UnstableKeyError as error:
            raise TypeError(f"{key!r} cannot be a key on Redis: {error}") from None
        function = function_digest(key[1].name) if is_call(key) else NO_FUNCTION
        return self._server.layout.address(tenant, encoded, function)

    def tenant(self, tenant: Hashable) -> bytes:
        try:
            return self.keyable_tenant(tenant)
        except UnkeyableError as error:
            return self._unkeyable(error)

    def keyable_tenant(self, tenant: Hashable) -> bytes:
        is_plain = type(tenant) in (str, int)  # others may equal one of these without encoding like it
        encoded = self._encoded.get(tenant) if is_plain else None
        if encoded is None:
            tenant = settled(tenant)
            encoded = encode_tenant(tenant)
            self._warn_of_lookalike(tenant)
            if len(self._encoded) >= _TENANTS_REMEMBERED:
                self._encoded.clear()
            if is_plain:
                self._encoded[tenant] = encoded
        return encoded

    def _unkeyable(self, error: UnkeyableError) -> bytes:
        warn_once(
            self._warned,
            f"the cache {self._server.layout.name!r} stores nothing under some keys or tenants on Redis: "
            f"{error}. Use plain values, or a tuple of what matters",
        )
        return UNKEYABLE

    def _warn_of_lookalike(self, tenant: Hashable) -> None:
        shares = self._server.settings.shares
        if shares is not self._watched:
            self._watched = shares
            self._lookalikes.watch([*shares.reserves, *shares.limits])
        if tenant not in shares.reserves and tenant not in shares.limits:
            self._lookalikes.check(tenant)


def is_call(key: object) -> bool:
    """Whether a key is a decorated function's: `(tenant, function, digest of the arguments)`."""
    return type(key) is tuple and len(key) == 3 and type(key[1]) is FunctionName
