from concurrent.futures import ThreadPoolExecutor

import httpx

from ..service import django_service


def test_a_flood_costs_a_tenant_with_a_reserve_no_page(location):
    with (
        django_service(REDIS_URL=location) as url,
        httpx.Client(base_url=url, trust_env=False, timeout=30, headers={"Connection": "close"}) as client,
    ):

        def get(tenant, path):
            return client.get(path, headers={"X-Tenant": tenant}).json()

        def browse(tenant, ids):
            for id in ids:
                assert get(tenant, f"/products/{id}")["name"] == f"Product {id} of {tenant}"

        browse("acme", range(25))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda start: browse("globex", range(start, 120, 4)), range(4)))
        browse("acme", range(25))
        acme, globex = get("acme", "/stats"), get("globex", "/stats")
        assert (acme["database_reads"], acme["evictions"]) == (25, 0)
        assert (globex["database_reads"], globex["evictions"]) == (120, 90)
        assert client.get("/products/1").status_code == 401
