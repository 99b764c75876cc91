"""A shop on Django, whose tenants keep their cached pages in another's flood, and take turns at the database.

python examples/django_service.py runserver
curl -H 'X-Tenant: acme' localhost:8000/products/1
curl -H 'X-Tenant: acme' localhost:8000/names/1
curl -H 'X-Tenant: acme' localhost:8000/stats

Set REDIS_URL and SECRET_KEY to share the cached pages between processes.
"""

import os
import secrets
from contextvars import ContextVar
from dataclasses import asdict

from catalogue import CONNECTIONS, TENANTS, Catalogue
from django.conf import settings
from django.core.cache import cache
from django.core.management import execute_from_command_line
from django.http import Http404, JsonResponse
from django.urls import path
from django.utils.deprecation import MiddlewareMixin
from django.views.decorators.cache import cache_control, cache_page

from fairshare_cache import BusyError, FairSemaphore, reserved_cache

tenant: ContextVar[str] = ContextVar("tenant")
catalogue = Catalogue()
# A waiting request holds a thread. One tenant can hold 20 here, so give the server more than that.
database = FairSemaphore(CONNECTIONS, max_waiting=10)

settings.configure(
    ALLOWED_HOSTS=["localhost", "127.0.0.1"],
    ROOT_URLCONF=__name__,
    SECRET_KEY=os.environ.get("SECRET_KEY") or secrets.token_hex(),
    MIDDLEWARE=[f"{__name__}.tenant_middleware", f"{__name__}.BusyMiddleware"],
    CACHES={
        "default": {
            "BACKEND": "fairshare_cache.django.ReservedCacheBackend",
            "LOCATION": os.environ.get("REDIS_URL", ""),
            # Django stores two entries for each page, so acme's reserve holds 25 pages.
            "OPTIONS": {"MAX_ENTRIES": 200, "TENANT": tenant, "RESERVES": {"acme": "25%"}},
        }
    },
)


def tenant_middleware(get_response):
    """A real service takes the tenant from verified credentials."""

    def middleware(request):
        name = request.headers.get("X-Tenant")
        if name not in TENANTS:
            return JsonResponse({"detail": f"Send X-Tenant with one of: {', '.join(TENANTS)}"}, status=401)
        token = tenant.set(name)
        try:
            return get_response(request)
        finally:
            tenant.reset(token)

    return middleware


class BusyMiddleware(MiddlewareMixin):
    def process_exception(self, request, error):
        if not isinstance(error, BusyError):
            return None
        detail = {"detail": "Too many of your requests are waiting"}
        return JsonResponse(detail, status=429, headers={"Retry-After": "1"})


def read_product(product_id):
    if (found := catalogue.product(tenant.get(), product_id)) is None:
        raise Http404
    return found


@cache_control(private=True)  # tenants share URLs here, so no proxy may keep the page
@cache_page(300)
def product(request, product_id):
    with database.slot(tenant):  # a cached page never gets this far
        return JsonResponse(read_product(product_id))


@reserved_cache(maxsize=200, tenant=tenant, ttl=300, max_loads=database)  # takes the same turns
def load_name(product_id):
    return read_product(product_id)["name"]


def name(request, product_id):
    return JsonResponse({"name": load_name(product_id)})


def stats(request):
    mine = cache.cache.for_tenant(tenant).stats()
    return JsonResponse({"database_reads": catalogue.reads[tenant.get()], **asdict(mine)})


urlpatterns = [
    path("products/<int:product_id>", product),
    path("names/<int:product_id>", name),
    path("stats", stats),
]

if __name__ == "__main__":
    execute_from_command_line()
