"""Keeping a program's tests independent of what its caches hold."""

from ._decorator.switch import disabled
from ._local import removal, store

__all__ = ["clear_all", "disabled"]


def clear_all() -> None:
    """Empty every cache in this process, and all local copies. Nothing is sent to a server."""
    for each in store.all_stores():
        removal.clear(each)
