"""The name by which every process knows a decorated function."""

from typing import Any

from .._remote import RemoteCache
from .target import Target


def shared_name(target: Target, name: str | None, cache: RemoteCache) -> str:
    """`name` is the one given, or else the target's stable name, if it has one."""
    if name is None:
        raise TypeError(
            f"{target.title} has no name that means the same function in another process, "
            "as a lambda, a closure or a partial does not. Give it one with name="
        )
    if name != target.stable_name:
        return name
    if not _are_alike(cache._functions.setdefault(name, target.function), target.function):
        raise TypeError(f"another function in this cache is also called {name}. Tell them apart with name=")
    # A worker that multiprocessing spawns knows the main module under another name.
    return name.replace("__mp_main__.", "__main__.", 1)


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two functions are the same, or the same definition run again, as by a reload."""
    return one is other or (one.__code__ == other.__code__ and not one.__closure__)
