"""A cache's sizes, reserves and limits: as stored on the server, and as divided among its shards."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Hashable
from typing import Any, Final, NamedTuple

from .._core.backend import UnstableKeyError
from .._core.errors import TenantError, level_of_caller
from .._core.shares import Shares, resolve_shares
from .._core.subclasses import UnkeyableError
from ._encoding import decode, encode
from ._layout import LONGEST_TENANT

LARGEST_AMOUNT: Final = 2**53  # Lua counts in doubles, which are exact up to here

_BY_TENANT: Final = ("reserves", "limits")


class UnstableTenantError(TenantError, TypeError):
    """A tenant would mean nothing to another process."""


class Opening(NamedTuple):
    """The last time that the name was opened with different settings."""

    fingerprint: bytes
    time: int  # the server's, in milliseconds


@dataclasses.dataclass(frozen=True)
class Settings:
    revision: int  # later ones are larger
    opening: Opening
    deployed: bytes  # `as_deployed` of that opening. It is empty if they were stored by an earlier layout
    shares: Shares

    def stored(self) -> bytes:
        """All but the named tenants' amounts, each of which has a field of its own."""
        return encode((self.opening, _as_tuples(self.shares.given | {name: {} for name in _BY_TENANT})))

    @classmethod
    def from_stored(
        cls, revision: int, stored: bytes, deployed: bytes, named: list[list[bytes]]
    ) -> "Settings":
        opening, pairs = decode(stored)
        given: dict[str, Any] = {name: dict(value) if name in _BY_TENANT else value for name, value in pairs}
        for tenant, amounts in named if deployed else ():
            for name, amount in zip(_BY_TENANT, decode(amounts), strict=False):
                if amount is not None:
                    given[name][decode(tenant)] = amount
        return cls(revision, Opening(*opening), deployed, resolve_shares(**given, sized=False))

    def migrated(self, revision: int, own: bytes) -> "Settings":
        """Earlier layouts kept only a fingerprint of what was deployed, so that may have to stay unknown."""
        known = [
            each for each in (own, as_deployed(self.shares)) if fingerprint(each) == self.opening.fingerprint
        ]
        return Settings(revision, self.opening, known[0] if known else encode(None), self.shares)


def checked_shares(given: dict[str, Any], shards: int) -> Shares:
    """Sizes are whole numbers here, so amounts are rounded down as they are for a count of entries."""
    shares = resolve_shares(**given, sized=False)
    for tenant in (*shares.reserves, *shares.limits):
        try:
            encode_tenant(tenant)
        except UnkeyableError as error:
            message = (
                f"the tenant {tenant!r} can hold nothing on Redis, so its settings are left out: {error}"
            )
            warnings.warn(f"{message}. Use a plain value as the tenant", stacklevel=level_of_caller())
            rest = {
                name: {each: amount for each, amount in shares.given[name].items() if each is not tenant}
                for name in _BY_TENANT
            }
            return checked_shares(given | rest, shards)
    bounds = {
        "maxsize": shares.maxsize,
        "default_limit": shares.default_limit,
        **{f"limits[{tenant!r}]": limit for tenant, limit in shares.limits.items()},
    }
    for setting, amount in bounds.items():
        if 1 <= amount < shards:
            raise ValueError(f"{setting} is {int(amount)}, which leaves some of the {shards} shards no room")
    if LARGEST_AMOUNT < sum(shares.reserves.values()):
        raise ValueError("reserves must add up to at most 2**53")
    return shares


def encode_tenant(tenant: Hashable) -> bytes:
    try:
        encoded = encode(tenant)
    except UnkeyableError:
        raise
    except UnstableKeyError as error:
        raise UnstableTenantError(f"{tenant!r} cannot be a tenant on Redis: {error}") from None
    if len(encoded) > LONGEST_TENANT:
        raise TenantError(
            f"on Redis, a tenant may take {LONGEST_TENANT:,} bytes at most, and this one takes "
            f"{len(encoded):,}. Use its id, or a digest of it"
        )
    return encoded


def as_deployed(shares: Shares) -> bytes:
    """The settings as a worker's code gives them, from which a later deploy can tell what it changes."""
    return encode(_as_tuples(shares.given))


def fingerprint(deployed: bytes) -> bytes:
    return hashlib.blake2b(deployed, digest_size=16).digest()


def shard_arguments(shares: Shares, shard: int, shards: int) -> list[bytes]:
    """One shard's part of each amount, as settings.lua takes them.

    Units are dealt round the shards, each reserve going on from where the last stopped. So the
    parts add up to the whole, and no shard's reserves exceed its capacity or their own limits.
    """

    def part(amount: float | None, dealt: int = 0) -> bytes:
        if amount is None:
            return b""
        if amount > LARGEST_AMOUNT:
            return b"inf"
        each, spare = divmod(int(amount), shards)
        return b"%d" % (each + ((shard - dealt) % shards < spare))

    default_reserve = None if shares.default_reserve is None else min(shares.default_reserve, LARGEST_AMOUNT)
    arguments = [part(shares.maxsize), part(shares.default_limit), part(default_reserve)]
    dealt = 0
    for tenant in sorted({*shares.reserves, *shares.limits}, key=encode):
        reserve, limit = shares.reserves.get(tenant), shares.limits.get(tenant)
        if limit is None and shares.default_limit != math.inf:
            limit = shares.default_limit
        amounts = encode((*(shares.given[name].get(tenant) for name in _BY_TENANT), dealt % shards))
        arguments += [encode(tenant), part(reserve, dealt), part(limit, dealt), amounts]
        dealt += int(reserve or 0)
    return arguments


def _as_tuples(given: dict[str, Any]) -> tuple[object, ...]:
    return tuple(
        (name, frozenset(value.items()) if name in _BY_TENANT else value)
        for name, value in sorted(given.items())
    )
