"""`fairshare-cache inspect` on real servers."""

import json
import re

import pytest
import redis

from fairshare_cache.__main__ import main
from fairshare_cache.redis import RedisReservedCache
from fairshare_cache.simulate import InputError, _inspect

from ..support import fill
from .servers import HOST, Server, free_port
from .tools import SECRET, snapshot


@pytest.fixture
def inspect(capsys):
    def inspect(url, name="test", *, as_json=False, watch=False):
        try:
            _inspect.run(url, name, as_json=as_json, watch=watch)
        except KeyboardInterrupt:
            assert watch
        return capsys.readouterr().out

    return inspect


@pytest.fixture
def command(capsys):
    def command(*arguments):
        main(["inspect", *arguments])
        return capsys.readouterr()

    return command


@pytest.fixture
def between_readings(monkeypatch):
    """Do one thing in place of each pause of a watch, and then press Ctrl-C."""

    def script(*actions):
        pending = list(actions)

        def pause():
            if not pending:
                raise KeyboardInterrupt
            pending.pop(0)()

        monkeypatch.setattr(_inspect, "_pause", pause)

    return script


@pytest.fixture
def cache(make):
    cache = make(100, reserves={"acme": 20}, default_reserve=0, limits={"acme": 50})
    fill(cache, "acme", 3)
    fill(cache, 42, 5)
    [cache.get(("acme", key)) for key in range(4)]
    return cache


def test_the_table_has_each_tenant_and_changes_nothing(cache, server, inspect):
    before = snapshot(server.admin)
    rows = [line.split() for line in inspect(server.url).splitlines()]
    assert ["acme", "3", "20", "50", "3", "1", "75.0%", "0"] in rows
    assert ["42", "5", "0", "-", "0", "0", "-", "0"] in rows
    assert rows[-1][:4] == ["All", "8", "20", "100"] and snapshot(server.admin) == before


def test_json_has_every_field(cache, server, inspect):
    document = json.loads(inspect(f"unix://{server.socket}", as_json=True))
    assert [(each["tenant"], each["size"], each["limit"]) for each in document["tenants"]] == [
        (42, 5, None),
        ("acme", 3, 50),
    ]
    assert (document["name"], document["total"]["hit_ratio"], document["total"]["refreshes"]) == (
        "test",
        0.75,
        0,
    )


def test_names_stay_text(make, server, inspect):
    names = ["[bold]a[/x]", ":smile:", "\x1b[2J\nb", "\ud800", "x" * 500]
    make(name="[red]").update({(name, 0): 0 for name in names})
    table = inspect(server.url, "[red]")
    assert all(text in table for text in ("[red]", "[bold]a[/x]", ":smile:", r"\x1b[2J\nb", r"\ud800"))
    assert "\x1b" not in table and "x" * 50 not in table
    tenants = json.loads(inspect(server.url, "[red]", as_json=True))["tenants"]
    assert {each["tenant"] for each in tenants} == set(names)


def test_any_node_of_a_cluster_will_do(cluster, inspect):
    with redis.RedisCluster(HOST, cluster[0].port, socket_timeout=30) as client:
        fill(RedisReservedCache(client, "test", 300, shards=3, secret=SECRET), "a", 30)
    for node in cluster:
        assert json.loads(inspect(node.url, as_json=True))["total"]["entries"] == 30


def test_a_replica_will_do(make, inspect):
    with Server() as primary, Server() as replica:
        fill(make(client=primary.client()), "a", 3)
        replica.follow(primary)
        assert json.loads(inspect(replica.url, as_json=True))["total"]["entries"] == 3


def test_a_watch_shows_recent_traffic_and_outlasts_an_outage(cache, server, inspect, between_readings):
    def restart():
        server.start()
        fill(cache, "late", 1)

    between_readings(lambda: cache.get(("acme", 0)), server.stop, restart)
    first, second, outage, last = inspect(server.url, watch=True).split("Cache: ")[1:]
    assert "%" not in first and re.search(r"acme .* 100\.0%", second)
    assert "Not up to date" in outage and "acme" in outage
    assert "late" in last and "Not up to date" not in last


def test_a_watch_of_json_is_a_line_for_each_reading(cache, server, inspect, between_readings):
    between_readings(lambda: cache.get(("acme", 0)), server.admin.flushall)
    first, second, gone = map(json.loads, inspect(server.url, as_json=True, watch=True).splitlines())
    assert (first["total"]["hits"], second["total"]["hits"]) == (3, 4) and "no cache" in gone["error"]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("--top 1", [42]),
        ("--top 9", [42, "acme", "small"]),
        ("--tenant small --tenant 42", [42, "small"]),
        ("--top 1 --tenant small", [42, "small"]),
    ],
)
def test_tenants_can_be_chosen_and_the_total_stays_whole(
    cache, server, command, between_readings, options, shown
):
    fill(cache, "small", 1)
    between_readings()
    for watch in [], ["--watch"]:
        arguments = server.url, *options.split(), *watch, "test"
        document = json.loads(command(*arguments, "--json").out)
        assert [each["tenant"] for each in document["tenants"]] == shown and document["total"]["size"] == 9
        table = command(*arguments).out
        assert re.findall(r"^(42|acme|small) ", table, re.MULTILINE) == list(map(str, shown))
        assert "Tenants: 3." in table and (f"({3 - len(shown)} more)" in table) == (len(shown) < 3)


def test_a_tenant_that_is_not_there_is_warned_of(cache, server, command):
    output = command(server.url, "test", "--tenant", "acme", "--tenant", "\x1bacne")
    assert output.err == "fairshare-cache: warning: the cache has no tenant '\\x1bacne'\n"


@pytest.mark.parametrize("options", ["", "?protocol=2", "?protocol=3&decode_responses=1"])
def test_without_a_name_the_caches_are_listed_by_reading_alone(make, server, command, options):
    assert "no caches" in command(server.url).err
    names = sorted(["shop", "a:0}:b", "[red]*", "100%41 ë", "\x1b[2J\n", "\ud800"])
    for name in names:
        fill(make(name=name, shards=2), "a", 3)
    server.admin.mset({f"other:{number}": 0 for number in range(3_000)} | {"fairshare:{%FF:0}:x": 0})
    server.admin.execute_command("ACL SETUSER lister reset on >pw ~* +scan")
    url = server.url.replace("//", "//lister:pw@") + options
    try:
        assert json.loads(command(url, "--json").out) == {"caches": names}
        assert command(url).out.splitlines() == [name if name.isprintable() else repr(name) for name in names]
    finally:
        server.admin.execute_command("ACL DELUSER lister")


def test_a_list_covers_the_whole_cluster(cluster, command):
    names = [f"cache-{number}" for number in range(9)]
    with redis.RedisCluster(HOST, cluster[0].port, socket_timeout=30) as client:
        for name in names:
            fill(RedisReservedCache(client, name, 10, secret=SECRET), "a", 1)
    for node in cluster:
        assert node.admin.dbsize() and command(node.url).out.split() == names


def test_a_missing_name_is_not_created(server, inspect):
    with pytest.raises(InputError, match="no cache called 'typo'"):
        inspect(server.url, "typo")
    assert server.admin.dbsize() == 0


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://nobody:hunter2@{address}", "password"),
        ("redis://:hunter2@{closed}", "cannot read"),
        ("redis://:hunter2/x@{address}", "percent-encoded"),
        ("redis://{address}/hunter2@{address}", "percent-encoded"),
        ("redis://:hunter2@{address}x", "must look like"),
        ("redis://{address}?password=a&hunter2=b", "options"),
        ("http://:hunter2@{address}", "must look like"),
    ],
)
@pytest.mark.parametrize("name", [["test"], []])
def test_no_error_shows_the_password(server, command, caplog, url, cause, name):
    error = command(url.format(address=f"{HOST}:{server.port}", closed=f"{HOST}:{free_port()}"), *name).err
    assert cause in error and "hunter2" not in error + caplog.text
