"""A shop on Django, whose cached pages are separate for each tenant and survive another's flood.

python examples/django_service.py runserver
curl -H 'X-Tenant: acme' localhost:8000/products/1
curl -H 'X-Tenant: acme' localhost:8000/stats

Set REDIS_URL and SECRET_KEY to share the cache between processes.
"""

import os
import secrets
import threading
from collections import Counter
from contextvars import ContextVar
from dataclasses import asdict

from django.conf import settings
from django.core.cache import cache
from django.core.management import execute_from_command_line
from django.http import JsonResponse
from django.urls import path
from django.views.decorators.cache import cache_control, cache_page

TENANTS = ("acme", "globex", "initech")

tenant: ContextVar[str] = ContextVar("tenant")
pages_built: Counter[str] = Counter()
counting = threading.Lock()

settings.configure(
    ALLOWED_HOSTS=["localhost", "127.0.0.1"],
    ROOT_URLCONF=__name__,
    SECRET_KEY=os.environ.get("SECRET_KEY") or secrets.token_hex(),
    MIDDLEWARE=[f"{__name__}.tenant_middleware"],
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


@cache_control(private=True)  # tenants share URLs here, so no proxy may keep the page
@cache_page(300)
def product(request, product_id):
    with counting:
        pages_built[tenant.get()] += 1
    return JsonResponse({"tenant": tenant.get(), "id": product_id})


def stats(request):
    mine = cache.cache.for_tenant(tenant).stats()
    return JsonResponse({"pages_built": pages_built[tenant.get()], **asdict(mine)})


urlpatterns = [path("products/<int:product_id>", product), path("stats", stats)]

if __name__ == "__main__":
    execute_from_command_line()
