"""From a cache's keys, and a view's, to addresses on the server."""

import warnings
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Final

from .._errors import TenantError
from .._mapping import UNSET
from .._remote import UnstableKeyError
from .._tenancy import SHARED, current_tenant, required_tenant, tenant_of_key
from ._encoding import FunctionName, encode
from ._layout import NO_FUNCTION, Address, function_digest
from ._server import Server
from ._settings import encode_tenant

_TENANTS_REMEMBERED: Final = 4096


class Keys:
    def __init__(self, server: Server, tenant_of: Callable[[Any], Hashable] | None) -> None:
        self.tenant_of = tenant_of
        self._server = server
        self._encoded: dict[Hashable, bytes] = {}
        self._warned: set[str] = set()

    def owner(self, key: Any) -> Hashable:
        return key[0] if is_call(key) else tenant_of_key(key, self.tenant_of)

    def address(self, key: Any) -> Address:
        tenant = self.tenant(self.owner(key))
        hash(key)  # what a dict would refuse is refused here too
        try:
            encoded = encode(key)
        except UnstableKeyError as error:
            raise TypeError(f"{key!r} cannot be a key on Redis: {error}") from None
        function = function_digest(key[1].name) if is_call(key) else NO_FUNCTION
        return self._server.layout.address(tenant, encoded, function)

    def tenant(self, tenant: Hashable) -> bytes:
        is_plain = type(tenant) in (str, int)  # others may equal one of these without encoding like it
        encoded = self._encoded.get(tenant) if is_plain else None
        if encoded is None:
            encoded = encode_tenant(tenant)
            self._warn_of_lookalike(tenant)
            if len(self._encoded) >= _TENANTS_REMEMBERED:
                self._encoded.clear()
            if is_plain:
                self._encoded[tenant] = encoded
        return encoded

    def _warn_of_lookalike(self, tenant: Hashable) -> None:
        """Warn once if a tenant is spelt like a named one but is not it, as `"42"` is not `42`."""
        settings = self._server.settings
        text = str(tenant)
        named = settings.named_by_text.get(text, tenant)
        shares = settings.shares
        if named is tenant or tenant in shares.reserves or tenant in shares.limits or text in self._warned:
            return
        self._warned.add(text)
        warnings.warn(
            f"the tenant {tenant!r} is not the tenant {named!r} that the cache's settings name, "
            "so it does not get that reserve or limit",
            stacklevel=5,
        )


class ViewKeys:
    """The keys of one tenant's view, by the same rules as `TenantView`'s."""

    def __init__(self, keys: Keys, source: Hashable | ContextVar[Any]) -> None:
        if not isinstance(source, ContextVar):
            keys.tenant(required_tenant(source, "the argument of for_tenant"))
        self._keys = keys
        self._source = source

    def tenant(self) -> Hashable:
        source = self._source
        return current_tenant(source) if isinstance(source, ContextVar) else source

    def full(self, key: object) -> Any:
        """The cache's key for one of the view's, or `UNSET` if it belongs to another tenant."""
        tenant = self.tenant()
        if tenant is not SHARED and self._keys.tenant_of is None:
            return tenant, key
        return key if self._keys.owner(key) in (tenant,) else UNSET

    def storable(self, key: object) -> Any:
        full_key = self.full(key)
        if full_key is UNSET:
            owner = self._keys.owner(key)
            raise TenantError(f"the key {key!r} belongs to the tenant {owner!r}, not to {self.tenant()!r}")
        return full_key

    def short(self, key: Any) -> Any:
        """The view's key for one of its tenant's, or `UNSET` if the view cannot spell it."""
        if is_call(key):
            return UNSET
        if self.tenant() is SHARED or self._keys.tenant_of is not None:
            return key
        return key[1] if isinstance(key, tuple) and len(key) == 2 else UNSET


def is_call(key: object) -> bool:
    """Whether a key is a decorated function's: `(tenant, function, digest of the arguments)`."""
    return type(key) is tuple and len(key) == 3 and type(key[1]) is FunctionName
