"""The product service on Flask, with automatic reserves and turns at the database.

flask --app examples/flask_service run
curl -H 'X-Tenant: acme' localhost:5000/products/1
curl localhost:5000/stats
"""

from catalogue import CONNECTIONS, TENANTS, Catalogue
from flask import Flask, abort, request

from fairshare_cache import BusyError, FairSemaphore, TenantError, reserved_cache

app = Flask(__name__)
catalogue = Catalogue()
# A waiting request holds a thread. One tenant can hold 20 here, so give the server more than that.
database = FairSemaphore(CONNECTIONS, max_waiting=10)


def current_tenant() -> str | None:
    """A real service takes the tenant from verified credentials."""
    name = request.headers.get("X-Tenant")
    return name if name in TENANTS else None


@reserved_cache(maxsize=200, tenant=current_tenant, ttl=300, max_loads=database)
def load_product(product_id: int) -> dict | None:
    return catalogue.product(current_tenant(), product_id)


@app.errorhandler(TenantError)
def reject(error):
    return {"detail": f"Send the header X-Tenant with one of: {', '.join(TENANTS)}"}, 401


@app.errorhandler(BusyError)
def ask_to_slow_down(error):
    return {"detail": "Too many of your requests are waiting"}, 429, {"Retry-After": "1"}


@app.get("/products/<int:product_id>")
def get_product(product_id: int):
    return load_product(product_id) or abort(404)


@app.get("/stats")
def get_stats():
    return {"tenants": load_product.cache.tenant_stats(), "database_reads": dict(catalogue.reads)}
