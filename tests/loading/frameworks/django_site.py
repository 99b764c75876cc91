"""A Django site on PostgreSQL, and what `test_django.py` has it do."""

import asyncio
import contextlib
import logging.handlers
import threading
from unittest import mock

import django
from asgiref import sync
from asgiref.sync import async_to_sync, sync_to_async
from asgiref.testing import ApplicationCommunicator
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.cache import caches
from django.db import connection, connections, models, transaction
from django.http import HttpResponse
from django.urls import path
from django.utils import translation

from fairshare_cache import reserved_cache

from ...support import PATIENCE, Clock
from ..worlds import eventually
from .tools import settle, settle_async

TENANTS = "django_tenants.postgresql_backend"
LANGUAGES = {"acme": "de", "globex": "fr"}

urlpatterns = []


def set_up(engine, host):
    global Plan
    database = {"ENGINE": engine, "HOST": host, "PORT": 5432, "NAME": "postgres", "USER": "postgres"}
    settings.configure(
        DATABASES={
            "default": database,
            "pooled": database | {"OPTIONS": {"pool": {"min_size": 1, "max_size": 4, "timeout": 5}}},
        },
        INSTALLED_APPS=["django.contrib.contenttypes"],
        MIDDLEWARE=[f"{__name__}.middleware"],
        ROOT_URLCONF=__name__,
    )
    django.setup()

    class Plan(models.Model):
        name = models.TextField()

        class Meta:
            app_label, db_table = "shop", "plan"


def act_as(org):
    if settings.DATABASES["default"]["ENGINE"] == TENANTS:
        connection.set_schema(org)
    translation.activate(LANGUAGES.get(org, "en"))


def middleware(get_response):
    def with_tenant(request):
        act_as(request.GET["org"])
        try:
            return get_response(request)
        finally:
            act_as("public")

    return with_tenant


def refreshed(clock):
    return reserved_cache(tenant="org", refresh_after=60, background=True, timer=clock)


def as_function(is_async, clock, body):
    """Cache a body, and return what calls it from a request's thread and waits for any refresh."""
    if not is_async:
        load = refreshed(clock)(body)
        return lambda org: (load(org), settle())[0]

    @refreshed(clock)
    async def load_async(org):
        return await sync_to_async(body)(org)

    async def call(org):
        return (await load_async(org), await settle_async())[0]

    return async_to_sync(call)


def serve_over_asgi(kind):
    clock, responded = Clock(), threading.Event()

    @refreshed(clock)
    def load(org):
        assert not clock.now or responded.wait(PATIENCE)
        return f"{Plan.objects.get().name} {translation.get_language()} {clock.now}"

    @refreshed(clock)
    async def load_async(org):
        assert not clock.now or await asyncio.to_thread(responded.wait, PATIENCE)
        return f"{(await Plan.objects.aget()).name} {translation.get_language()} {clock.now}"

    def view(request):
        return HttpResponse(load(request.GET["org"]))

    async def async_view(request):
        function = load_async if kind == "async" else sync_to_async(load)
        return HttpResponse(await function(request.GET["org"]))

    urlpatterns[:] = [path("", view if kind == "sync" else async_view)]

    async def get(org):
        scope = {"type": "http", "method": "GET", "path": "/", "query_string": f"org={org}".encode()}
        client = ApplicationCommunicator(get_asgi_application(), scope)
        await client.send_input({"type": "http.request"})
        await client.receive_output(PATIENCE)
        body = (await client.receive_output(PATIENCE))["body"]
        await client.wait(PATIENCE)
        return body.decode()

    async def main():
        old = [await get(org) for org in LANGUAGES]
        clock.now = 60
        assert [await get(org) for org in LANGUAGES] == old
        responded.set()
        await settle_async()
        return [await get(org) for org in LANGUAGES]

    return asyncio.run(main())


def refresh_often(alias, is_async):
    clock, opened = Clock(), []

    def body(org):
        Plan.objects.using(alias).get()
        opened.append(connections[alias])  # so that the garbage collector closes none
        return clock.now // 60

    load = as_function(is_async, clock, body)
    for clock.now in range(0, 13 * 60, 60):
        load("acme")
    eventually(lambda: [each.connection is not None for each in opened] == [True] + [False] * 12)
    connections.close_all()
    return load("acme")


def refresh_in_a_transaction(is_async):
    clock, cache = Clock(), caches["default"]

    def body(org):
        return Plan.objects.get().name, clock.now, "shared" if caches["default"] is cache else "own cache"

    load = as_function(is_async, clock, body)
    act_as("acme")
    load("acme")
    clock.now = 60
    with contextlib.suppress(KeyError), transaction.atomic():
        Plan.objects.update(name="never committed")
        load("acme")
        assert Plan.objects.get().name == "never committed" and caches["default"] is cache
        raise KeyError
    act_as("public")
    return load("acme")


def refresh_with_an_older_asgiref():
    class ThreadSensitiveContext:
        """As before asgiref 3.13, it takes no executor."""

    clock, log = Clock(), logging.handlers.BufferingHandler(9)
    load = as_function(True, clock, lambda org: clock.now)
    logging.getLogger("fairshare_cache").addHandler(log)
    values = []
    with mock.patch.object(sync, "ThreadSensitiveContext", ThreadSensitiveContext):
        for clock.now in 0, 60, 120:
            values.append(load("acme"))
    return values, [record.getMessage() for record in log.buffer]
