"""A small Django site for the tests. At each URL, every tenant has a page that names it."""

import itertools
from contextlib import contextmanager
from contextvars import ContextVar

from django.core.cache import cache
from django.http import HttpResponse
from django.template import engines
from django.template.response import TemplateResponse
from django.urls import path
from django.views.decorators.cache import cache_page

BACKEND = "fairshare_cache.django.ReservedCacheBackend"
TENANT_MIDDLEWARE = f"{__name__}.tenant_middleware"
SESSION_MIDDLEWARE = "django.contrib.sessions.middleware.SessionMiddleware"
UPDATE_CACHE = "django.middleware.cache.UpdateCacheMiddleware"
FETCH_FROM_CACHE = "django.middleware.cache.FetchFromCacheMiddleware"

tenant = ContextVar("tenant")
_serial = itertools.count()


@contextmanager
def acting_as(name):
    token = tenant.set(name)
    try:
        yield
    finally:
        tenant.reset(token)


def tenant_middleware(get_response):
    def middleware(request):
        with acting_as(request.headers["X-Tenant"]):
            return get_response(request)

    return middleware


def fresh_text():
    return f"{tenant.get()} {next(_serial)}"


def plain(request):
    return HttpResponse(fresh_text())


async def asynchronous(request):
    return plain(request)


def deferred(request, source="{{ text }}"):
    return TemplateResponse(request, engines["django"].from_string(source), {"text": fresh_text})


def fragment(request):
    return deferred(request, "{% load cache %}{% cache 60 part %}{{ text }}{% endcache %}")


def session(request):
    return HttpResponse(request.session.setdefault("text", fresh_text()))


async def low_level(request):
    return HttpResponse(await cache.aget_or_set("text", fresh_text))


urlpatterns = [
    path("plain", plain),
    path("page", cache_page(60)(plain)),
    path("async-page", cache_page(60)(asynchronous)),
    path("deferred-page", cache_page(60)(deferred)),
    path("fragment", fragment),
    path("session", session),
    path("low-level", low_level),
]
