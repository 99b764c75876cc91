import pytest
import redis
from django.contrib.sessions.backends.cache import SessionStore
from django.test import Client

from fairshare_cache.django import _backend
from fairshare_cache.redis import _connections, _driver, _health

from ..support import PATIENCE, in_thread
from .site import acting_as

pytestmark = pytest.mark.parametrize("location", ["redis"], indirect=True)


@pytest.mark.parametrize("fault", ["stopped", "hung"])
def test_pages_are_served_without_waiting_and_deletes_raise(configure, server, clock, monkeypatch, fault):
    monkeypatch.setattr(_driver, "WAIT_FOR_PROBE", PATIENCE)
    monkeypatch.setattr(_health, "monotonic", clock)
    cache = configure(TIMEOUT=0.5)
    before = cache.cache.health().errors
    with acting_as("acme"):
        cache.set("key", 1)
        with getattr(server, fault)():
            for url in ["/page", "/fragment", "/low-level"] * 5:
                assert Client().get(url, headers={"X-Tenant": "acme"}).content.startswith(b"acme")
            assert cache.get("key", "absent") == "absent" and cache.set_many({"new": 1}) == ["new"]
            assert cache.ttl("key") == 0
            assert not any(
                [cache.get_many(["key"]), cache.has_key("key"), cache.add("new", 1), cache.touch("key")]
            )
            with pytest.raises(ValueError, match="cannot use Redis"):
                cache.incr("key")
            assert cache.cache.health().errors - before == 2, "only the first request and one probe were sent"
            for remove in (
                lambda: cache.delete("key"),
                lambda: cache.delete_many(["key"]),
                lambda: cache.invalidate_tag("tag"),
                cache.clear_tenant,
            ):
                with pytest.raises(redis.RedisError):
                    remove()
        clock.now += 1
        cache.set("new", 2)
        assert cache.get("new") == 2


def test_a_delete_tries_the_server_even_in_an_outage(cache, server):
    with server.stopped():
        assert cache.get("key") is None
    assert not cache.cache.health().up
    assert cache.delete("key") is False


def test_a_site_starts_while_the_server_is_down(configure, server):
    with server.stopped():
        configure()
        assert Client().get("/page", headers={"X-Tenant": "acme"}).status_code == 200


def test_a_store_on_a_full_server_removes_the_old_value(cache, server):
    cache.set_many({"key": "old", "batched": "old", "other": 1})
    server.admin.config_set("maxmemory", 1)
    cache.set("key", "new")
    assert cache.set_many({"batched": "new"}) == ["batched"]
    assert cache.get_many(["key", "batched", "other"]) == {"other": 1}


def test_a_full_server_is_spared_the_attempts_to_create_a_session(cache, server, clock, monkeypatch):
    monkeypatch.setattr(_backend, "monotonic", clock)
    cache.set("key", 1)
    server.admin.config_set("maxmemory", 1)
    assert not cache.add("new", 1) and cache.has_key("key"), "one refusal changes nothing else"
    before = server.scripts_run()
    with pytest.raises(RuntimeError, match="Unable to create"):
        SessionStore().create()
    assert server.scripts_run() - before < 50 and cache.get("key") == 1
    server.admin.config_set("maxmemory", 0)
    clock.now += 1
    assert cache.add("new", 1) and cache.has_key("key")


def test_faults_raise_if_they_are_not_ignored(configure, server):
    cache = configure(IGNORE_EXCEPTIONS=False, GETSIZEOF="bytes")
    with acting_as("acme"):
        with server.stopped():
            for name, *arguments in (
                *[(name, "key") for name in ("get", "has_key", "touch", "incr", "delete")],
                *[(name, "key", 1) for name in ("set", "add", "get_or_set")],
                *[(name, {"key": 1}) for name in ("get_many", "set_many")],
            ):
                with pytest.raises(redis.ConnectionError):
                    getattr(cache, name)(*arguments)
        assert cache.add("key", 1), "the first request after an outage goes to the server"
        assert cache.set_many({"large": bytes(1000)}) == ["large"], "a value with no room is no fault"
        server.admin.config_set("maxmemory", 1)
        with pytest.raises(redis.exceptions.OutOfMemoryError):
            SessionStore().create()


def test_a_session_then_outlasts_a_stall(configure, server, monkeypatch):
    monkeypatch.setattr(_connections, "DEFAULT_TIMEOUT", 0.02)
    configure(IGNORE_EXCEPTIONS=False, TIMEOUT=...)
    client = Client(headers={"X-Tenant": "acme"})
    text = client.get("/session").content
    with server.hung():
        request = in_thread(lambda: client.get("/session"))
        with pytest.raises(TimeoutError):
            request.result(0.2)
    assert request.result(PATIENCE).content == text
