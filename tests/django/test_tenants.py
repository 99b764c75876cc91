import asyncio
import enum
import uuid

import django
import pytest
from django.db import models
from django.test import AsyncClient, Client
from django.utils.functional import SimpleLazyObject, lazystr

from fairshare_cache import TenantError

from . import site
from .site import acting_as

PAGES = ["/page", "/deferred-page", "/fragment", "/low-level"]
if django.VERSION >= (5, 0):  # before that, cache_page cannot wrap an async view
    PAGES.append("/async-page")
NAMES = ["acme", "globex", "initech"]


class Org(models.Model):
    class Meta:
        app_label = "shop"


class ProxyOrg(Org):
    class Meta:
        app_label = "shop"
        proxy = True


class Person(models.Model):
    class Meta:
        app_label = "shop"


class Plan(enum.Enum):
    GOLD = 1


def text(url, name, client=None):
    return (client or Client()).get(url, headers={"X-Tenant": name}).content.decode()


def assert_separate_and_cached(url):
    first = [text(url, name) for name in NAMES]
    assert [each.split()[0] for each in first] == NAMES
    assert [text(url, name) for name in NAMES] == first


@pytest.mark.parametrize("url", PAGES)
def test_pages_are_separate(configure, url):
    configure()
    assert_separate_and_cached(url)


@pytest.mark.parametrize("url", PAGES)
async def test_pages_are_separate_under_asgi(configure, url):
    configure()

    async def read(name):
        return (await AsyncClient().get(url, headers={"X-Tenant": name})).content.decode()

    assert [each.split()[0] for each in await asyncio.gather(*map(read, NAMES * 3))] == NAMES * 3
    assert [await read(name) for name in NAMES] == [await read(name) for name in NAMES]


def test_a_session_cookie_means_nothing_to_another_tenant(configure):
    configure()
    browser, thief = Client(), Client()
    first = text("/session", "acme", browser)
    thief.cookies["sessionid"] = browser.cookies["sessionid"].value
    assert text("/session", "globex", thief).startswith("globex")
    assert text("/session", "acme", browser) == first


def test_the_site_wide_cache_inside_the_tenant_middleware(configure, override):
    override(MIDDLEWARE=[site.TENANT_MIDDLEWARE, site.UPDATE_CACHE, site.FETCH_FROM_CACHE])
    configure()
    assert_separate_and_cached("/plain")


@pytest.mark.parametrize("interface", ["wsgi", "asgi"])
def test_a_page_is_not_stored_for_whoever_is_the_tenant_afterwards(configure, override, interface):
    async def through_asgi():
        return await AsyncClient().get("/plain", headers={"X-Tenant": "acme"})

    override(MIDDLEWARE=[site.UPDATE_CACHE, site.TENANT_MIDDLEWARE, site.FETCH_FROM_CACHE])
    with pytest.warns(UserWarning, match="UpdateCacheMiddleware uses the cache outside"):
        cache = configure(TENANT=lambda: site.tenant.get("public"))
    with pytest.warns(UserWarning, match="the tenant changed"):
        text("/plain", "acme") if interface == "wsgi" else asyncio.run(through_asgi())
    assert len(cache.cache) == 0
    assert text("/plain", "public").startswith("public")


@pytest.mark.filterwarnings("ignore:CACHES")
def test_nor_when_there_is_none_afterwards(configure, override):
    override(MIDDLEWARE=[site.UPDATE_CACHE, site.TENANT_MIDDLEWARE, site.FETCH_FROM_CACHE])
    configure()
    with pytest.raises(TenantError, match="must come before"):
        text("/plain", "acme")


async def test_a_thread_that_is_used_again_keeps_no_tenant(configure):
    cache = configure()
    with acting_as("acme"):
        await cache.aset("key", 1)
    with pytest.raises(TenantError):
        await cache.aget("key")


@pytest.mark.parametrize("source", [site.tenant, "tests.django.site.tenant", lambda: None])
def test_no_tenant_is_an_error(configure, source):
    cache = configure(TENANT=source)
    for operation in cache.get, cache.has_key, cache.touch, cache.incr, cache.delete, cache.invalidate_tag:
        with pytest.raises(TenantError, match="no tenant"):
            operation("key")
    for operation in lambda: cache.set("key", 1), lambda: cache.add("key", 1), cache.clear_tenant:
        with pytest.raises(TenantError, match="no tenant"):
            operation()
    cache.clear()


def test_lazy_objects_and_rows_are_the_tenants_that_they_stand_for(configure):
    cache = configure(RESERVES={("shop.Org", 1): 10})
    tenants = [Org(pk=1), Org(pk=2), Person(pk=1), 1, "1", uuid.UUID(int=1), Plan.GOLD, ("eu", Org(pk=1))]
    for number, each in enumerate(tenants):
        with acting_as(SimpleLazyObject(lambda each=each: each)):
            assert cache.add("key", number)
    for number, each in [*enumerate(tenants), (0, ProxyOrg(pk=1))]:
        with acting_as(each):
            assert cache.get("key") == number
    stats = cache.cache.tenant_stats()["shop.Org", 1]
    assert (stats.entries, stats.reserve) == (1, 10)


def test_a_row_that_changes_leaves_its_entries_behind(configure):
    cache, row = configure(), Org(pk=1)
    with acting_as(row):
        cache.set("key", "first")
        row.pk = 2  # as when a row is copied
        assert cache.get("key") is None
        row.pk = None  # as when it is deleted
        with pytest.raises(TenantError, match=r"shop\.Org that is unsaved or deleted"):
            cache.get("key")
    with acting_as(Org(pk=1)):
        assert cache.get("key") == "first"


@pytest.mark.parametrize(
    "make",
    [object, list, lambda: lazystr("acme"), lambda: SimpleLazyObject(lambda: None), lambda: ("eu", None)],
)
def test_what_might_not_hold_still_is_refused(configure, make):
    with pytest.raises(TenantError):
        configure(TENANT=make).set("key", 1)


def test_a_test_that_uses_a_session_with_no_tenant_is_told_what_to_do(configure):
    configure()
    with pytest.raises(TenantError, match=r"a test, around client\.force_login.*without TENANT"):
        _ = Client().session
