"""The oracle on two processes that share a server."""

import functools

import pytest
import redis

from fairshare_cache.redis import RedisReservedCache

from ..broken import output_of_broken_copy
from ..oracle import in_processes, wrong
from .tools import SECRET

OPTIONS = [
    {},
    {"max_loads": 2, "refresh_after": 0.01},
    {"takeover_after": 0},
    {"refresh_after": 0.002, "background": True, "takeover_after": 0.002},
]


def open_cache(url):
    return RedisReservedCache(
        redis.Redis.from_url(url), "test", 28, shards=2, secret=SECRET, timeout=30, lease=1
    )


def test_no_stale_or_foreign_value_is_ever_returned(server):
    rounds = [(options, 120) for options in OPTIONS]
    for options, seen in zip(
        OPTIONS, in_processes(functools.partial(open_cache, server.url), rounds), strict=True
    ):
        assert not wrong(seen) and seen["failed"] and seen["cancelled"], options
    stats = open_cache(server.url).stats()
    assert stats.hits and stats.refreshes


UNTIL_WRONG = """
import functools
from tests.redis.test_oracle import in_processes, open_cache, wrong
print(any(map(wrong, in_processes(functools.partial(open_cache, {url!r}), [({{}}, 120)] * 20))))
"""


@pytest.mark.slow
def test_the_oracle_fails_on_a_broken_copy(server, tmp_path):
    damage = "redis/lua/removal.lua", "end_lease(id, lease_on(id))\n      note_change_of", "note_change_of"
    assert output_of_broken_copy(tmp_path, *damage, UNTIL_WRONG.format(url=server.url)) == "True\n"
