"""Automatic reserves: each tenant is granted the room that an LRU of trusted traffic would give it.

Re-using entries earns trust, and trusted stores and hits are *granted* room from a pool. When the
pool is empty, the oldest grants give way. docs/automatic-reserves.md has the rule and its results.
"""

from collections import deque
from typing import Final

from .._shares import Shares, part_of
from .base import Policy
from .lost_hits import LostHits
from .records import HIT_ONCE, NO_RESERVE, Entry, Reserve, Tenant

POOL_PERCENT: Final = 95  # of the room outside the fixed reserves; newcomers prove themselves in the rest
STORES_PER_REUSE: Final = 32
STALE_WINDOWS: Final = 2  # a grant this old gives way to anybody
LAPSE_WINDOWS: Final = 24  # a grant this old ends
IDLE_HITS_PER_ENTRY: Final = 6  # a tenant with no hit in this many loses its reserve
FEWEST_ENTRIES: Final = 16  # keeps time from racing in a nearly empty cache


class Account(Reserve):
    """One tenant's automatic reserve, which is the sum of its grants."""

    __slots__ = (
        "active",
        "due",
        "grants",
        "hits",
        "recent_hits",
        "recent_stores",
        "reviewed",
        "silent",
        "tenant",
        "trust",
    )

    def __init__(self, tenant: Tenant, trust: float) -> None:
        super().__init__(0)
        self.tenant = tenant
        self.trust = trust  # how much it may store and be granted; negative once it has stored more
        self.grants: list[Grant] = []  # oldest first
        self.active = -1  # the last window in which it re-used an entry
        self.due = 0  # when to check whether it is idle
        self.hits = 0  # its hits at the last such check
        self.reviewed = tenant.total_hits()  # its hits at the last review
        self.silent = 0  # reviews in a row that found no new hit
        self.recent_hits = self.recent_stores = 0  # halved with each window in which it is active

    def is_open(self) -> bool:
        return self.tenant.reserve is self


class Grant:
    """The room granted to one tenant in one window."""

    __slots__ = ("account", "amount", "window")

    def __init__(self, account: Account, window: int) -> None:
        self.account = account
        self.window = window
        self.amount: float = 0


class AutoReserves:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.accounts: dict[Tenant, Account] = {}
        self.grants: deque[Grant] = deque()  # oldest first
        self.idle_checks: deque[Account] = deque()
        self.active: list[Tenant] = []  # those whose stamps must be revoked when the window ends
        self.largest: Account | None = None  # as of the last time that one grew
        self.pool: float = 0
        self.spare: float = 0
        self.most_trust: float = 0
        # Time is counted in hits other than an entry's first, so a flood of misses ages nobody.
        self.clock = 0
        self.window = 0
        self.window_began = 0
        self.stores = 0
        self.entries = FEWEST_ENTRIES  # in the cache, which sets the pace of time
        self.lost_hits = LostHits()
        self.clock_at_review = 0

    def apply(self, shares: Shares) -> None:
        """Fit the reserves to new settings, after the roster has reset each tenant's."""
        pool = part_of(shares.unreserved, POOL_PERCENT, 100, shares.whole)
        self.spare += pool - self.pool
        self.pool = pool
        self.most_trust = max(pool // 10, 1)  # all that a trusted tenant can take when it turns to scanning
        for tenant, account in list(self.accounts.items()):
            if tenant.reserve is NO_RESERVE:
                tenant.reserve = account
                self._take_oldest_of(account, account.amount - tenant.limit)
            else:
                self.forget(tenant)
        for grant in self.grants:
            if self.spare < 0:
                self._take(grant, -self.spare)

    def stored(self, entry: Entry) -> None:
        """Note a new entry, before room is made for it."""
        self.stores += 1
        tenant = entry.owner
        size = entry.size
        account = self.accounts.get(tenant)
        if account is not None:
            account.recent_stores += 1
            if account.trust >= size:
                account.trust -= size
                entry.grant = self._grant(account, size)
                return
            if account.trust > -2 * STORES_PER_REUSE * size:
                account.trust -= size
        # A flood can evict an untrusted tenant's entries before any is hit, so watch one key come back.
        probe = hash(entry.key)
        if probe == tenant.probe:
            self._probe_returned(tenant)
        elif tenant.probe_room >= size:
            tenant.probe_room -= size
        else:
            tenant.probe, tenant.probe_room, tenant.probe_seen = probe, self.pool // 2, False
        if self.accounts and (lost := self.lost_hits.stored(probe, size, self.policy.capacity)) is not None:
            self._review(lost)

    def hit(self, entry: Entry, hits: int, entries: int) -> bool:
        """Note a hit and the `hits` of its tenant since the last. Return whether the entry may be stamped."""
        if entry.stamp is None:
            # Reading a key twice shows nothing: an export that writes and then reads does that too.
            entry.stamp = HIT_ONCE
            self.clock += hits - 1
            return False
        self.clock += hits
        self.entries = entries = entries if entries > FEWEST_ENTRIES else FEWEST_ENTRIES
        # A new window sends every entry through here again, so none begins while little is being stored.
        elapsed = self.clock - self.window_began
        if 2 * elapsed >= entries and (16 * self.stores >= entries or elapsed >= 1024 * entries):
            self._next_window()
        if self.idle_checks and self.idle_checks[0].due <= self.clock:
            self._check_idle()

        tenant = entry.owner
        account = self.accounts.get(tenant)
        if account is None:
            if tenant.reserve is not NO_RESERVE:
                return True
            stored = tenant.size + tenant.evictions * entry.size
            account = self._open_account(tenant, -min(stored, STORES_PER_REUSE * entry.size))
        if account.active != self.window:
            account.active = self.window
            account.recent_hits //= 2
            account.recent_stores //= 2
            self.active.append(tenant)
        account.recent_hits += hits
        grant = entry.grant
        if grant is None or grant.window != self.window or grant.account is not account:
            self._renew(account, entry)
        elif entry.stamp is not HIT_ONCE:
            return True  # an entry earns once in a window
        if account.trust < self.most_trust:
            self._trust(account, entry.size)
        return True

    def forget(self, tenant: Tenant) -> None:
        account = self.accounts.pop(tenant, None)
        if account is not None:
            self._take_oldest_of(account, account.amount)
            if tenant.reserve is account:
                tenant.reserve = NO_RESERVE
            tenant.revoke_stamps()

    def _probe_returned(self, tenant: Tenant) -> None:
        """At a key's third store, trust its tenant with the room that would have kept it."""
        needed = self.pool // 2 - tenant.probe_room + 1
        tenant.probe_room = self.pool // 2
        if not tenant.probe_seen:
            tenant.probe_seen = True
            return
        tenant.probe, tenant.probe_room = None, 0
        account = self.accounts.get(tenant)
        if account is not None:
            account.trust = needed
        elif tenant.reserve is NO_RESERVE:
            self._open_account(tenant, needed)

    def _review(self, lost: float) -> None:
        """With no hits no time passes, so tenants that left could starve their successors for ever.

        If far more hits are lost than made while the silent hold most of the pool, they give it up.
        A scan loses no hits, so it cannot bring that about.
        """
        made = self.clock - self.clock_at_review
        self.clock_at_review = self.clock
        for tenant, account in self.accounts.items():
            hits = tenant.total_hits()
            account.silent = account.silent + 1 if hits == account.reviewed else 0
            account.reviewed = hits
        if lost > 4 * made:
            silent = [account for account in self.accounts.values() if account.silent >= 2]
            if 3 * sum(account.amount for account in silent) > 2 * self.pool:
                for account in silent:
                    self.forget(account.tenant)

    def _open_account(self, tenant: Tenant, trust: float) -> Account:
        if len(self.idle_checks) > 2 * len(self.accounts) + 16:
            # Closed accounts leave these queues as time passes, and without hits it does not.
            self.idle_checks = deque(filter(Account.is_open, self.idle_checks))
            self.grants = deque(grant for grant in self.grants if grant.account.is_open())
        account = Account(tenant, trust)
        tenant.reserve = self.accounts[tenant] = account
        self._schedule_idle_check(account)
        return account

    def _trust(self, account: Account, size: float) -> None:
        earned = STORES_PER_REUSE * size
        hits = account.recent_hits + STORES_PER_REUSE
        if account.recent_stores > hits:  # a tenant that mostly misses earns less
            earned = earned * hits // account.recent_stores
        trust = account.trust
        if -earned <= trust < 0:
            # It has just paid off its debt, so cover the entries that it stored meanwhile.
            self._grant(account, -trust)
        account.trust = min(trust + earned, max(self.most_trust, size))

    def _renew(self, account: Account, entry: Entry) -> None:
        """Move an entry's room into the current window, or grant it anew if it has none."""
        size = entry.size
        old = entry.grant
        if old is not None and old.account is account:
            if old.amount >= size:
                old.amount -= size
                entry.grant = grant = self._current_grant(account)
                grant.amount += size
                return
            self._take(old, size)
        entry.grant = self._grant(account, size)

    def _grant(self, account: Account, size: float) -> Grant:
        grant = self._current_grant(account)
        if account.amount + size > account.tenant.limit:
            size = min(size, account.tenant.limit)
            self._take_oldest_of(account, account.amount + size - account.tenant.limit)
        if self.spare < size:
            self._reclaim(account, size)
            size = min(size, self.spare)
        if size > 0:
            grant.amount += size
            account.amount += size
            self.spare -= size
            if self.largest is None or account.amount > self.largest.amount:
                self.largest = account
        return grant

    def _reclaim(self, account: Account, size: float) -> None:
        """Free `size` of the pool: from stale grants, or else from the largest holder, or else its own."""
        grants = self.grants
        stale = self.window - STALE_WINDOWS
        while self.spare < size and grants[0].window <= stale:
            oldest = grants[0]
            holder = oldest.account
            if not oldest.amount:
                del holder.grants[0], grants[0]
            elif holder.active > stale and 2 * holder.amount * len(self.accounts) <= self.pool:
                # Another tenant's hits make time fly. A slow one still keeps half an equal share.
                amount, oldest.amount = oldest.amount, 0
                self._current_grant(holder).amount += amount
            else:
                self._take(oldest, size - self.spare + self.pool // 64)  # some extra, for the next few
        if self.spare < size:
            largest = self.largest
            if largest is not None and largest.amount > account.amount:
                self._take_oldest_of(largest, min(size - self.spare, largest.amount - account.amount))
            self._take_oldest_of(account, size - self.spare)

    def _current_grant(self, account: Account) -> Grant:
        if account.grants and account.grants[-1].window == self.window:
            return account.grants[-1]
        grant = Grant(account, self.window)
        account.grants.append(grant)
        self.grants.append(grant)
        # Two old grants end for each new one, so that no window's end has to visit them all.
        for _ in range(2):
            oldest = self.grants[0]
            if oldest.window <= self.window - LAPSE_WINDOWS:
                self._take(oldest, oldest.amount)
                del oldest.account.grants[0], self.grants[0]
        return grant

    def _take_oldest_of(self, account: Account, amount: float) -> None:
        for grant in account.grants:
            if amount <= 0:
                break
            if grant.amount:
                amount -= self._take(grant, amount)

    def _take(self, grant: Grant, amount: float) -> float:
        """Return up to `amount` of a grant to the pool."""
        if amount > grant.amount:
            amount = grant.amount
        if amount:
            account = grant.account
            grant.amount -= amount
            account.amount -= amount
            self.spare += amount
            if account.tenant.size > account.amount:
                self.policy.reconsider(account.tenant)
        return amount

    def _next_window(self) -> None:
        self.window += 1
        self.window_began = self.clock
        self.stores = 0
        for tenant in self.active:
            tenant.revoke_stamps()
        self.active.clear()

    def _schedule_idle_check(self, account: Account) -> None:
        account.hits = account.tenant.total_hits()
        account.due = self.clock + IDLE_HITS_PER_ENTRY * self.entries
        self.idle_checks.append(account)

    def _check_idle(self) -> None:
        for _ in range(64):
            if not self.idle_checks or self.idle_checks[0].due > self.clock:
                break
            account = self.idle_checks.popleft()
            if not account.is_open():
                continue
            if account.tenant.total_hits() == account.hits:
                self.forget(account.tenant)
            else:
                self._schedule_idle_check(account)
