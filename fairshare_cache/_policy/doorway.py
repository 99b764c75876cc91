"""Where newcomers wait, first in and first out, until a hit proves them."""

from .ghosts import Ghosts
from .records import Holder, Page, Room


class Doorway(Room):
    """The links are in the pages themselves, which takes half the memory of an `OrderedDict`."""

    def __init__(self, ghosts: Ghosts) -> None:
        super().__init__(ghosts)
        self.first: Page | None = None
        self.last: Page | None = None

    def add(self, page: Page, time: int) -> None:
        page.stamp = self
        page.index = time
        page.behind = page.younger = None
        self.size += page.size

        page.ahead = ahead = self.last
        self.last = page
        if ahead is None:
            self.first = page
        else:
            ahead.behind = page

        tenant = page.owner
        page.older = older = tenant.newest
        tenant.newest = page
        if older is None:
            tenant.oldest = page
        else:
            older.younger = page

    def remove(self, page: Page) -> None:
        ahead, behind = page.ahead, page.behind
        if ahead is None:
            self.first = behind
        else:
            ahead.behind = behind
        if behind is None:
            self.last = ahead
        else:
            behind.ahead = ahead

        older, younger = page.older, page.younger
        if older is None:
            page.owner.oldest = younger
        else:
            older.younger = younger
        if younger is None:
            page.owner.newest = older
        else:
            younger.older = older

        self.size -= page.size
        page.stamp = page.behind = page.younger = page.ahead = page.older = None
        page.index = -1

    def evict(self, requester: Holder | None) -> Page | None:
        page = self.first
        if page is not None:
            self.remove(page)
        return page
