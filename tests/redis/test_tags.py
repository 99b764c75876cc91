"""What the contract cannot show of tags and atomic changes: shards, bounded work and other processes."""

from ..support import together
from .test_bounded_work import most_commands_in_a_script


def test_a_tag_is_invalidated_across_shards_and_leaves_nothing_behind(make, server, advance):
    cache = make(2000, shards=3)
    for key in range(500):
        cache.set(("a", key), 1, tags=["all", str(key)], ttl=5 if key < 50 else None)
    cache.set(("b", 0), 1, tags=["all"])
    advance(5)
    assert (cache.for_tenant("a").invalidate_tag("all"), list(cache)) == (450, [("b", 0)])
    assert sum(server.admin.zlexcount(index, "[t:", "(t;") for _, index in cache._server.layout.keys) == 1


def test_the_work_follows_the_entries_removed_and_is_bounded(make, server):
    cache = make(2000)
    for key in range(600):
        cache.set(("a", key), 1, tags=["all", *(f"{key}.{number}" for number in range(40))])
    assert most_commands_in_a_script(cache, server, lambda: cache.invalidate_tag("7.0")) < 100
    assert most_commands_in_a_script(cache, server, lambda: cache.invalidate_tag("all")) < 1500
    assert len(cache) == 0


def test_add_and_modify_are_atomic_between_workers(make):
    workers = [make() for _ in range(4)]

    def count(number):
        added = workers[number].add("count", 0)
        for _ in range(25):
            workers[number].modify("count", lambda old: old + 1)
        return added

    assert sum(together(4, count)) == 1 and workers[0]["count"] == 100


def test_a_value_that_cannot_be_read_is_absent(make):
    ours, theirs = make(), make(secret="another")
    theirs["x"] = 1
    assert not ours.touch("x") and ours.add("x", 2) and ours["x"] == 2
