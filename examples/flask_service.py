"""The product service on Flask, with automatic reserves.

flask --app examples/flask_service run
curl -H 'X-Tenant: acme' localhost:5000/products/1
curl localhost:5000/stats
"""

from catalogue import TENANTS, Catalogue
from flask import Flask, abort, request

from fairshare_cache import TenantError, reserved_cache

app = Flask(__name__)
catalogue = Catalogue()


def current_tenant() -> str | None:
    """A real service takes the tenant from verified credentials."""
    name = request.headers.get("X-Tenant")
    return name if name in TENANTS else None


@reserved_cache(maxsize=200, tenant=current_tenant, ttl=300)
def load_product(product_id: int) -> dict | None:
    return catalogue.product(current_tenant(), product_id)


@app.errorhandler(TenantError)
def reject(error):
    return {"detail": f"Send the header X-Tenant with one of: {', '.join(TENANTS)}"}, 401


@app.get("/products/<int:product_id>")
def get_product(product_id: int):
    return load_product(product_id) or abort(404)


@app.get("/stats")
def get_stats():
    return {"tenants": load_product.cache.tenant_stats(), "database_reads": dict(catalogue.reads)}
