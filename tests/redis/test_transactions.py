"""Only damage may empty a shard. A script that is refused, or has a bug, changes nothing."""

import pytest
import redis

from fairshare_cache import reserved_cache

from ..support import fill, held
from .tools import snapshot

NEEDED = "eval evalsha hdel hexists hget hmget hset time type unlink zadd zrange zrem".split()


@pytest.fixture
def user(server):
    def user(commands):
        rules = [
            "reset",
            "on",
            ">password",
            "~fairshare:*",
            "+@connection",
            *(f"+{each}" for each in commands),
        ]
        server.admin.execute_command("ACL", "SETUSER", "worker", *rules)
        return server.client(username="worker", password="password")

    yield user
    server.admin.execute_command("ACL", "DELUSER", "worker")


def full_cache(make):
    cache = make(10, ttl=1000)
    for key in range(10):
        cache.set(("a", key), key, tags=["tag"])
    return cache


def test_the_commands_in_the_docs_are_enough(make, user, caplog):
    cache = make(10, ttl=1000, client=user(NEEDED))
    fill(cache, "a", 20)
    cache.set("large", bytes(2_000_000), tags=["tag"])
    assert cache.touch("large") and cache.invalidate_tag("tag") == 1 and len(cache) == 9
    assert not caplog.messages


@pytest.mark.parametrize("command", ["zrem", "hdel", "zadd", "hset", "zrange", "time", "hget", "hexists"])
def test_a_worker_that_lacks_a_command_is_refused_alone(make, server, user, caplog, command):
    cache, before = full_cache(make), snapshot(server.admin)
    worker = make(10, ttl=1000, client=user(set(NEEDED) - {command}))
    for action in lambda: worker.set(("b", 0), 0, tags=["tag"]), lambda: worker.invalidate_tag("tag"):
        with pytest.raises(redis.ResponseError, match=f"'{command}'"):
            action()
    assert snapshot(server.admin) == before
    assert reserved_cache(cache=worker, name="load")(lambda: 1)() == 1 and f"'{command}'" in caplog.text
    assert held(cache, "a") == 10


@pytest.mark.parametrize("command", ["zrem", "hdel", "zadd", "hset", "zrange"])
def test_so_is_one_that_loses_a_command_while_it_runs(make, server, user, command):
    worker = full_cache(lambda *args, **options: make(*args, client=user(NEEDED), **options))
    before = snapshot(server.admin)
    server.admin.execute_command("ACL", "SETUSER", "worker", f"-{command}")
    with pytest.raises(redis.ResponseError, match=f"'{command}'|can't run this command"):
        worker["b", 0] = 0
    assert snapshot(server.admin) == before


@pytest.mark.parametrize("bug", ["local _ = nil + 1", "error('oops')", "redis.call('NONSENSE')"])
def test_a_bug_at_the_end_of_a_script_changes_nothing(make, server, edit_scripts, bug):
    cache, before = full_cache(make), snapshot(server.admin)
    edit_scripts("  write_members()", f"  {bug} write_members()")
    for action in (
        lambda: cache.set(("b", 0), 0, tags=["new"]),
        cache.clear,
        lambda: cache.configure(maxsize=2),
    ):
        with pytest.raises(redis.ResponseError, match="changed nothing"):
            action()
        assert snapshot(server.admin) == before


def spoil(prefix, record=None):
    def damage(admin, data, index):
        for field in admin.hkeys(data):
            if field.startswith(prefix):
                admin.hdel(data, field) if record is None else admin.hset(data, field, record)

    return damage


DAMAGE = {
    "entries lost": spoil(b"E"),
    "entries spoilt": spoil(b"E", b"\xc1"),
    "tenants spoilt": spoil(b"t:", "nonsense"),
    "positions lost": spoil((b"p:", b"q:")),
    "the counts spoilt": spoil(b"counts", "x"),
    "the deadlines lost": lambda admin, data, index: admin.zremrangebylex(index, "[d:", "(d;"),
    "the index overwritten": lambda admin, data, index: admin.set(index, "something else"),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_empties_the_shard_and_says_so(make, server, caplog, damage):
    cache = full_cache(make)
    damage(server.admin, *cache._server.layout.keys[0])
    cache.get(("a", 0))
    fill(cache, "b", 20)
    assert (held(cache, "a"), held(cache, "b")) == (0, 10) and "was damaged" in caplog.text


def test_a_full_server_recovers_once_its_entries_expire(make, server, advance):
    cache = make(10_000, ttl=10)
    fill(cache, "a", 60, value=bytes(50_000))
    maxmemory = server.admin.info("memory")["used_memory"] - 1_000_000
    server.admin.config_set("maxmemory", maxmemory)
    with pytest.raises(redis.exceptions.OutOfMemoryError):
        cache["b", 0] = 1
    server.admin.config_set("maxmemory", 0)  # the tests' clock is a key
    advance(10)
    server.admin.config_set("maxmemory", maxmemory)
    cache["b", 0] = 1
    assert list(cache) == [("b", 0)]


def test_an_overwrite_that_takes_many_scripts_is_still_atomic(make):
    cache = make(700, getsizeof=lambda size: size)
    fill(cache, "a", 699, value=1)
    cache.set(("b", 0), 1, tags=["kept"])
    assert cache.modify(("b", 0), lambda size: size + 699) == cache.currsize == 700
    assert cache.invalidate_tag("kept") == 1
