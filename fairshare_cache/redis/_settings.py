"""A cache's sizes, reserves and limits: as stored on the server, and as divided among its shards."""

import dataclasses
import hashlib
import itertools
import math
import warnings
from collections.abc import Hashable
from typing import Any, Final, NamedTuple

from .._core.backend import UnstableKeyError
from .._core.errors import TenantError, level_of_caller
from .._core.mapping import UNSET
from .._core.shares import Amount, Shares, Terms, changed_terms, resolve_shares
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
    origin: int  # the revision at which all were last written. Only amendments have followed it
    starts: dict[bytes, int] = dataclasses.field(default_factory=dict)  # see `_part`; empty to deal afresh

    def stored(self) -> bytes:
        """All but the named tenants' amounts, each of which has a field of its own."""
        return encode((self.opening, _as_tuples(self.shares.given | {name: {} for name in _BY_TENANT})))

    @classmethod
    def from_stored(
        cls, revision: int, origin: int, stored: bytes, deployed: bytes, named: list[list[bytes]]
    ) -> "Settings":
        opening, pairs = decode(stored)
        given, starts = _from_tuples(pairs), {}
        for tenant, amounts in named if deployed else ():
            *given_amounts, starts[tenant] = decode(amounts)
            for name, amount in zip(_BY_TENANT, given_amounts, strict=True):
                if amount is not None:
                    given[name][decode(tenant)] = amount
        shares = resolve_shares(**given, sized=False)
        return cls(revision, Opening(*opening), deployed, shares, origin, starts)

    def migrated(self, revision: int, own: Shares) -> "Settings":
        """Earlier layouts kept only a fingerprint of what was deployed.

        It can be recognised if each of its settings is either still in force or in this worker's code.
        """
        choices = [
            dict.fromkeys(each) for each in zip(*map(_as_tuples, (own.given, self.shares.given)), strict=True)
        ]
        guesses = map(encode, itertools.product(*choices))
        deployed = next(
            (each for each in guesses if fingerprint(each) == self.opening.fingerprint), encode(None)
        )
        return Settings(revision, self.opening, deployed, self.shares, revision)

    def after_deploy(self, own: Shares, shards: int) -> Shares:
        """Apply what a deploy has changed since the last, or raise `ValueError` if the rest cannot stay."""
        if (pairs := decode(self.deployed)) is None:
            raise ValueError("an earlier release did not record which settings its workers gave")
        last, given = _from_tuples(pairs), {}
        for name, new in own.given.items():
            old, kept = last[name], self.shares.given[name]
            if name in _BY_TENANT:
                given[name] = _merged(old, new, kept)
            else:
                given[name] = kept if new == old else new
        return checked_shares(given, shards)


class Standing(NamedTuple):
    """What one shard says of a tenant whose amounts are to change."""

    revision: int
    origin: int
    time: int
    settings: bytes
    amounts: bytes  # empty if it is not named
    reserved_by_others: int


class Amendment(NamedTuple):
    """A change to one tenant's amounts. Each shard keeps its last, so any worker can take it to the rest."""

    previous: int  # the only revision to which it applies
    revision: int
    origin: int
    tenant: bytes
    amounts: bytes  # empty if it is named no longer
    reserve: float | None
    limit: float | None
    start: int

    @classmethod
    def checked(
        cls, tenant: Hashable, reserve: Amount | None, limit: Amount | None, standings: list[Standing]
    ) -> "Amendment | None":
        """Return None if the reserve fits only once the others' odd units have been dealt afresh."""
        first, shards = standings[0], len(standings)
        shares = resolve_shares(**_from_tuples(decode(first.settings)[1]), sized=False)
        old = Terms(None, None, *decode(first.amounts)[:2]) if first.amounts else Terms()
        reserved = sum(each.reserved_by_others for each in standings)
        terms = changed_terms(shares, tenant, old, reserved, reserve, limit)
        _check_divisible({"limit": terms.limit or 0}, reserved + (terms.reserve or 0), shards)
        capacity = min(shares.maxsize, LARGEST_AMOUNT * shards)
        free = [
            _part(capacity, shard, shards) - each.reserved_by_others for shard, each in enumerate(standings)
        ]
        start = _roomiest_start(int(terms.reserve or 0) % shards, free)
        if any(_part(terms.reserve or 0, shard, shards, start) > room for shard, room in enumerate(free)):
            return None
        revisions = first.revision, max(first.revision + 1, first.time), first.origin
        if terms == Terms():
            return cls(*revisions, encode(tenant), b"", None, None, 0)
        amounts = encode((terms.given_reserve, terms.given_limit, start))
        return cls(*revisions, encode(tenant), amounts, terms.reserve, _own_limit(terms.limit, shares), start)

    def arguments(self, shard: int, shards: int) -> list[bytes]:
        """As `script.amend` takes them."""
        parts = (_argument(amount, shard, shards, self.start) for amount in (self.reserve, self.limit))
        return [
            b"%d" % self.revision,
            b"%d" % self.origin,
            encode(tuple(self)),
            self.tenant,
            *parts,
            self.amounts,
        ]


def with_tenant(
    given: dict[str, Any], tenant: Hashable, reserve: Amount | None, limit: Amount | None
) -> dict[str, Any]:
    """The settings with one tenant's amounts changed."""
    changed, encoded = dict(given), encode(tenant)
    for name, amount in zip(_BY_TENANT, (reserve, limit), strict=True):
        if amount is not UNSET:
            changed[name] = {each: kept for each, kept in given[name].items() if encode(each) != encoded}
            changed[name] |= {} if amount is None else {tenant: amount}
    return changed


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
    _check_divisible(bounds, sum(shares.reserves.values()), shards)
    return shares


def _check_divisible(bounds: dict[str, float], reserved: float, shards: int) -> None:
    for setting, amount in bounds.items():
        if 1 <= amount < shards:
            raise ValueError(f"{setting} is {int(amount)}, which leaves some of the {shards} shards no room")
    if LARGEST_AMOUNT < reserved:
        raise ValueError("reserves must add up to at most 2**53")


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


def shard_arguments(
    shares: Shares, shard: int, shards: int, starts: dict[bytes, int] | None = None
) -> list[bytes]:
    """One shard's part of each amount, as settings.lua takes them.

    Unless `starts` says otherwise, each reserve is dealt on from where the last stopped. So no
    shard's reserves exceed its capacity.
    """
    default_reserve = None if shares.default_reserve is None else min(shares.default_reserve, LARGEST_AMOUNT)
    arguments = [
        _argument(each, shard, shards) for each in (shares.maxsize, shares.default_limit, default_reserve)
    ]
    dealt = 0
    for tenant, terms in sorted(
        {encode(tenant): terms for tenant, terms in shares.by_tenant().items()}.items()
    ):
        start = (starts or {}).get(tenant, dealt % shards)
        parts = (
            _argument(each, shard, shards, start) for each in (terms.reserve, _own_limit(terms.limit, shares))
        )
        arguments += [tenant, *parts, encode((terms.given_reserve, terms.given_limit, start))]
        dealt += int(terms.reserve or 0)
    return arguments


def _part(amount: float, shard: int, shards: int, start: int = 0) -> int:
    """Units are dealt round the shards from `start`, so the parts add up to the whole."""
    each, odd = divmod(int(amount), shards)
    return each + ((shard - start) % shards < odd)


def _argument(amount: float | None, shard: int, shards: int, start: int = 0) -> bytes:
    if amount is None:
        return b""
    return b"inf" if amount > LARGEST_AMOUNT else b"%d" % _part(amount, shard, shards, start)


def _own_limit(limit: float | None, shares: Shares) -> float | None:
    """Even the default is dealt from where the reserve starts, so that no part of that is above it."""
    return shares.default_limit if limit is None and shares.default_limit != math.inf else limit


def _roomiest_start(odd_units: int, free: list[int]) -> int:
    """Of those that tie, it is the one where the last reserve stopped."""

    def merit(start: int) -> tuple[int, int, int]:
        rooms = (free + free)[start : start + odd_units]
        return min(rooms), sum(rooms), free[start] - free[start - 1]

    return max(range(len(free)), key=merit) if odd_units else 0


def _merged(*old_new_and_kept: dict[Hashable, Amount]) -> dict[Hashable, Amount]:
    """Return the amounts that are kept, with whatever has changed from the old to the new."""
    # A tenant that was read from the server need not equal the one in the code, but it encodes like it.
    old, new, kept = ({encode(pair[0]): pair for pair in each.items()} for each in old_new_and_kept)
    for tenant in old.keys() - new.keys():
        kept.pop(tenant, None)
    kept |= {tenant: pair for tenant, pair in new.items() if tenant not in old or old[tenant][1] != pair[1]}
    return dict(kept.values())


def _from_tuples(pairs: Any) -> dict[str, Any]:
    return {name: dict(value) if name in _BY_TENANT else value for name, value in pairs}


def _as_tuples(given: dict[str, Any]) -> tuple[object, ...]:
    return tuple(
        (name, frozenset(value.items()) if name in _BY_TENANT else value)
        for name, value in sorted(given.items())
    )
