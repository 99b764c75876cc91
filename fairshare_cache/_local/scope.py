"""Telling apart the entries of functions, and of instances, that share a cache."""

from .records import Entry


class Token:
    """Stands in a key for a function or an instance, and equals nothing that a caller can pass."""

    __slots__ = ()


class Scope:
    """The entries of one decorated function, or of one instance of a decorated method."""

    __slots__ = ("due", "entries", "function", "hits", "members", "misses", "name", "token")

    def __init__(self, token: Token | None, name: str | None = None, parent: "Scope | None" = None) -> None:
        self.token = token  # None for the function that created the cache, whose keys are the shortest
        self.name = name  # finds the entries again in an unpickled cache
        self.function: Scope = parent or self
        # An instance lists its entries, so that they can go with it without a scan.
        self.members: dict[Entry, None] | None = None if parent is None else {}
        self.due: dict[Entry, float] | None = None  # when each entry is to be refreshed, if they are
        self.entries = 0
        self.hits = 0
        self.misses = 0

    def add(self, entry: Entry) -> None:
        self.function.entries += 1
        if self.members is not None:
            self.members[entry] = None

    def restart(self, present: set[Entry]) -> None:
        """Forget the entries that are gone, before the others are added again. Those keep their ages."""
        self.entries = 0
        if self.members is not None:
            self.members = {entry: None for entry in self.members if entry in present}
        if self.due is not None:
            for entry in set(self.due) - present:
                del self.due[entry]

    def pass_on_age(self, old: Entry, entry: Entry) -> None:
        due = self.function.due
        if due is not None and old in due:
            due[entry] = due[old]

    def remove(self, entry: Entry) -> None:
        function = self.function
        function.entries -= 1
        if function.due is not None:
            function.due.pop(entry, None)
        if self.members is not None:
            self.members.pop(entry, None)
