"""Finding the entries that carry a tag."""

from .records import Entry, Tenant


class TagIndex:
    """It stands apart from the entries, so that one without tags takes no room for them."""

    def __init__(self) -> None:
        self.of: dict[Entry, tuple[str, ...]] = {}
        self._entries: dict[str, dict[Tenant, dict[Entry, None]]] = {}

    def add(self, entry: Entry, tags: tuple[str, ...]) -> None:
        self.of[entry] = tags
        for tag in tags:
            self._entries.setdefault(tag, {}).setdefault(entry.owner, {})[entry] = None

    def remove(self, entry: Entry) -> None:
        for tag in self.of.pop(entry, ()):
            by_tenant = self._entries[tag]
            del by_tenant[entry.owner][entry]
            if not by_tenant[entry.owner]:
                del by_tenant[entry.owner]
                if not by_tenant:
                    del self._entries[tag]

    def only(self, entries: list[Entry]) -> "TagIndex":
        """A new index of just these entries. It relies on nothing but `of`."""
        index = TagIndex()
        for entry in entries:
            if entry in self.of:
                index.add(entry, self.of[entry])
        return index

    def entries_with(self, tag: str, tenants: list[Tenant] | None) -> list[Entry]:
        """Those of some tenants, or of all."""
        by_tenant = self._entries.get(tag, {})
        groups = by_tenant.values() if tenants is None else [by_tenant.get(each, {}) for each in tenants]
        return [entry for group in groups for entry in group]
