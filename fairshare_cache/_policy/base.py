"""The seam between the cache and its eviction policy, and the ledger that every policy keeps."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

from .records import Entry, Tenant


class Policy(ABC):
    """Decides who loses an entry. It knows no lock, value or time.

    To drive one alone, put `Tenant`s in `tenants`, and pass `Entry`s that have an `owner` and a `size`.
    """

    marks_on_admission = False
    """Whether a hit on an entry that has stayed marked since it was admitted may go unreported."""

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self.used: float = 0
        self.protected: float = 0  # how much of `used` lies within fixed reserves
        self.tenants: dict[Hashable, Tenant] = {}

    @abstractmethod
    def admit(self, entry: Entry) -> list[Entry]:
        """Add an entry that is no larger than `room_for` its owner, and return those evicted for it."""

    @abstractmethod
    def mark(self, entry: Entry) -> bool:
        """Note a hit. Return whether further ones may go unreported until the owner's stamps are revoked."""

    @abstractmethod
    def evict(self) -> Entry | None:
        """Remove the entry that would go next, unless all are within reserves."""

    @abstractmethod
    def reconsider(self, tenant: Tenant) -> None:
        """Note that a tenant's reserve or holdings have changed."""

    @abstractmethod
    def forget(self, tenant: Tenant) -> None:
        """Drop what is known of a tenant that has no entries."""

    @abstractmethod
    def shrink(self) -> list[Entry]:
        """Evict what a new capacity or new limits leave no room for."""

    @abstractmethod
    def resume(self) -> None:
        """Start from the entries that the tenants now hold, as after unpickling."""

    def room_for(self, tenant: Tenant) -> float:
        """The capacity, less what the other tenants hold within their fixed reserves."""
        return self.capacity - self.protected + min(tenant.size, tenant.fixed)

    def recount(self) -> None:
        self.used = sum(tenant.size for tenant in self.tenants.values())
        self.protected = sum(min(tenant.size, tenant.fixed) for tenant in self.tenants.values())

    def charge(self, tenant: Tenant, size: float) -> None:
        if tenant.size < tenant.fixed:
            self.protected += min(size, tenant.fixed - tenant.size)
        tenant.size += size
        self.used += size

    def remove(self, entry: Entry) -> None:
        """Take an entry out in constant time, keeping its owner's unmarked entries first."""
        tenant = entry.owner
        entries = tenant.entries
        gap = entry.index
        if gap < tenant.unmarked:
            tenant.unmarked = boundary = tenant.unmarked - 1
            entries[gap] = moved = entries[boundary]
            moved.index = gap
            gap = boundary
            if not boundary:
                self.reconsider(tenant)
        moved = entries.pop()
        if gap < len(entries):
            entries[gap] = moved
            moved.index = gap
        entry.index = -1
        entry.stamp = None

        size = entry.size
        self.used -= size
        tenant.size -= size
        if tenant.size < tenant.fixed:
            self.protected -= min(size, tenant.fixed - tenant.size)
