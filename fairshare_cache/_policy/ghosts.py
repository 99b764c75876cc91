"""Remembering the keys that were evicted lately, as hashes, so that no user's object is kept alive."""

from collections import deque
from collections.abc import Callable
from typing import Final

LARGEST_BATCH: Final = 16
REPRIEVE_CHANCE: Final = 0.25


class Batch:
    """Ghosts that left one room at about the same time. They are forgotten together."""

    __slots__ = ("end", "ghosts", "hashes", "start")

    def __init__(self, ghosts: "Ghosts", start: int, end: int) -> None:
        self.ghosts = ghosts
        self.start = start  # the room's evictions before the first of them
        self.end = end  # and after the last
        self.hashes: list[int] = []


class Ghosts:
    """One room's ghosts. All rooms share `by_hash`, so that a store looks only once."""

    def __init__(self, by_hash: dict[int, Batch], of_doorway: bool, random: Callable[[], float]) -> None:
        self.by_hash = by_hash
        self.of_doorway = of_doorway
        self.random = random
        self.evictions = 0
        self.filling = Batch(self, 0, 1)
        self.batches: deque[Batch] = deque()  # the full ones, oldest first
        self.listed = 0  # the hashes in those
        self.returned = 0  # how many hashes in any batch are ghosts no longer

    def add(self, key: object, entries: int) -> None:
        """`entries` is the number in the cache, which sets how many ghosts are kept."""
        self.evictions += 1
        key_hash = hash(key)
        self.by_hash[key_hash] = batch = self.filling
        batch.hashes.append(key_hash)
        if self.evictions == batch.end:
            self.filling = Batch(self, batch.end, batch.end + min(LARGEST_BATCH, entries // 32 + 1))
            self.batches.append(batch)
            self.listed += len(batch.hashes)
            self._forget_oldest(entries)

    def _has_too_many(self, entries: int) -> bool:
        """A doorway keeps half as many as there are entries, or fewer if all the rooms have their fill."""
        if not self.of_doorway:
            return 4 * self.listed > entries
        live = self.listed - min(self.returned, entries // 4)
        # With more ghosts than entries, their dict would be a size larger than the table's.
        return 2 * live > entries or (4 * live > entries and len(self.by_hash) > entries)

    def _forget_oldest(self, entries: int) -> None:
        by_hash = self.by_hash
        for _ in range(4):  # if the cache has shrunk, later evictions go on with it
            if not self._has_too_many(entries):
                break
            batch = self.batches.popleft()
            if self.of_doorway and self.random() < REPRIEVE_CHANCE:
                self.batches.append(batch)  # or no key of a long loop would ever be proven
                continue
            self.listed -= len(batch.hashes)
            for key_hash in batch.hashes:
                latest = by_hash.pop(key_hash, None)
                if latest is not batch:
                    if latest is not None:  # it came back, and has left again since
                        by_hash[key_hash] = latest
                    if self.returned:
                        self.returned -= 1
