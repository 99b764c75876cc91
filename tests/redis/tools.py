"""Small tools that the Redis tests share."""

import asyncio
import threading
from collections.abc import MutableMapping

from fairshare_cache._core.mapping import UNSET

from ..support import PATIENCE

SECRET = "only for tests"


def snapshot(client):
    """Everything on a server, to show that nothing changed."""
    read = {b"hash": client.hgetall, b"zset": lambda key: client.zrange(key, 0, -1), b"string": client.get}
    return {key: read[client.type(key)](key) for key in client.keys()}


def stored_value(admin, cache, key, replacement=None):
    """A short value as it is stored, within its entry's record."""
    address = cache._keys.address(key)
    script = """
    local entry = {cmsgpack.unpack(redis.call('HGET', KEYS[1], ARGV[1]))}
    entry[3] = ARGV[3] or entry[3]
    redis.call('HSET', KEYS[1], ARGV[1], cmsgpack.pack(unpack(entry)))
    return entry[3] or redis.call('HGET', KEYS[1], ARGV[2])
    """
    arguments = b"E" + address.id[-13:], b"v:" + address.id, *([] if replacement is None else [replacement])
    return admin.eval(script, 1, cache._server.layout.keys[address.shard][0], *arguments)


class Gate:
    """Holds a function's body in mid-load."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def hold(self):
        self.reached.set()
        assert self.opened.wait(PATIENCE)

    def wait(self):
        assert self.reached.wait(PATIENCE)


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.001)


class Blocking(MutableMapping):
    """An async cache or view as a mapping, so that the same contract can run against it."""

    def __init__(self, inner, run):
        self._inner, self._run = inner, run

    def __getattr__(self, name):
        method = getattr(self._inner, name)
        if name in ("maxsize", "currsize"):
            return self._run(method())
        return lambda *args, **kwargs: self._run(method(*args, **kwargs))

    def __getitem__(self, key):
        return self._run(self._inner[key])

    def __setitem__(self, key, value):
        self._run(self._inner.set(key, value))

    def __delitem__(self, key):
        self._run(self._inner.delete(key))

    def __contains__(self, key):
        return self._run(self._inner.contains(key))

    def __len__(self):
        return self._run(self._inner.length())

    def __iter__(self):
        async def keys():
            return [key async for key in self._inner]

        return iter(self._run(keys()))

    def for_tenant(self, tenant):
        return Blocking(self._inner.for_tenant(tenant), self._run)

    def pop(self, key, default=UNSET):
        return self._run(self._inner.pop(key, default))


def _delegate(name):
    return lambda self, *args: self.__getattr__(name)(*args)


for _name in "get", "items", "values", "popitem", "clear", "update", "setdefault":
    setattr(Blocking, _name, _delegate(_name))
