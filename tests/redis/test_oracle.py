"""The oracle on two processes that share a server."""

import functools

import pytest
import redis

from fairshare_cache.redis import RedisReservedCache, _copies

from ..broken import output_of_broken_copy
from ..oracle import in_processes, wrong
from .tools import SECRET

OPTIONS = [
    {},
    {"max_loads": 2, "refresh_after": 0.01},
    {"takeover_after": 0},
    {"refresh_after": 0.002, "background": True, "takeover_after": 0.002},
]


def open_cache(url, database=None):
    options = {"maxsize": 28, "shards": 2, "secret": SECRET, "timeout": 30, "lease": 1}
    if database is not None and database.staleness:
        _copies.clock = lambda: database.now.value
        options |= {"maxsize": 50, "local_maxsize": 50, "max_staleness": database.staleness}
    return RedisReservedCache(redis.Redis.from_url(url), "test", **options)


def test_no_stale_or_foreign_value_is_ever_returned(server):
    rounds = [(options, 120) for options in OPTIONS]
    for options, seen in zip(
        OPTIONS, in_processes(functools.partial(open_cache, server.url), rounds), strict=True
    ):
        assert not wrong(seen) and seen["failed"] and seen["cancelled"], options
    stats = open_cache(server.url).stats()
    assert stats.hits and stats.refreshes


def test_nor_with_local_copies_once_their_bound_has_passed(server):
    rounds = [({}, 120), ({"max_loads": 2, "refresh_after": 0.01, "background": True}, 80)]
    for seen in in_processes(functools.partial(open_cache, server.url), rounds, staleness=1):
        assert not wrong(seen) and seen["page"]


UNTIL_WRONG = """
import functools
from tests.redis.test_oracle import in_processes, open_cache, wrong
rounds = in_processes(functools.partial(open_cache, {url!r}), [({{}}, 120)] * 20, staleness={staleness})
print(any(map(wrong, rounds)))
rounds.close()
"""


@pytest.mark.slow
def test_the_oracle_fails_on_a_broken_copy(server, tmp_path):
    damage = "redis/lua/removal.lua", "end_lease(id, lease_on(id))\n      note_change_of", "note_change_of"
    assert (
        output_of_broken_copy(tmp_path, *damage, UNTIL_WRONG.format(url=server.url, staleness=0)) == "True\n"
    )


@pytest.mark.slow
def test_it_fails_if_copies_miss_the_changes_of_others(server, tmp_path):
    damage = "redis/_copies.py", "self._remove(number, change)", "pass"
    assert (
        output_of_broken_copy(tmp_path, *damage, UNTIL_WRONG.format(url=server.url, staleness=1)) == "True\n"
    )
