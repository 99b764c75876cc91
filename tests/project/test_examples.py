import asyncio
import contextlib
import http.client
import json
import re
import select
import subprocess
import sys

import httpx
import pytest

from ..service import ROOT, django_service, fastapi_service, flask_service
from ..support import PATIENCE


@pytest.fixture(scope="module")
def url():
    with fastapi_service() as url:
        yield url


@pytest.fixture
async def client(url):
    async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=30) as client:
        yield client


async def browse(client, tenant, ids):
    for id in ids:
        product = (await client.get(f"/products/{id}", headers={"X-Tenant": tenant})).json()
        assert (product["tenant"], product["id"]) == (tenant, id)


async def reads(client):
    return (await client.get("/stats")).json()["database_reads"]


async def test_a_scan_costs_a_tenant_with_a_reserve_no_reads(client):
    await browse(client, "acme", range(50))
    scans = [browse(client, "globex", range(start, 600, 4)) for start in range(4)]
    await asyncio.gather(*scans, browse(client, "acme", range(25)), browse(client, "acme", range(25)))
    await browse(client, "acme", range(50))
    counts = await reads(client)
    assert (counts["acme"], counts["globex"]) == (50, 600)
    assert re.search(r'hits_total\{.*tenant="acme".*\} 100', (await client.get("/metrics")).text)


async def test_concurrent_requests_read_once_until_a_refresh(client):
    await asyncio.gather(*[browse(client, "initech", [7]) for _ in range(10)])
    assert (await reads(client))["initech"] == 1
    await client.post("/products/7/refresh", headers={"X-Tenant": "initech"})
    await browse(client, "initech", [7])
    assert (await reads(client))["initech"] == 2


async def test_a_list_takes_one_read_for_all_that_is_missing(client):
    async def listed(tenant, *ids):
        before = (await reads(client)).get(tenant, 0)
        rows = (await client.get("/products", params={"id": ids}, headers={"X-Tenant": tenant})).json()
        assert {row["tenant"] for row in rows} == {tenant}
        return [row["id"] for row in rows], (await reads(client))[tenant] - before

    assert await listed("initech", 3, 1, 2**63, 2) == ([3, 1, 2], 1)
    assert (await listed("initech", 2, 3), await listed("globex", 2, 3)) == (([2, 3], 0), ([2, 3], 1))
    await client.post("/products/2/refresh", headers={"X-Tenant": "initech"})
    assert (await listed("initech", 3), await listed("initech", 2, 3)) == (([3], 0), ([2, 3], 1))


@pytest.mark.parametrize("headers", [{}, {"X-Tenant": ""}, {"X-Tenant": "nobody"}])
def test_no_tenant_is_rejected_even_after_a_large_post_on_the_connection(url, headers):
    with httpx.Client(base_url=url, trust_env=False) as client:
        post = client.post("/products/4000/refresh", headers={"X-Tenant": "acme"}, content=b"x" * 2_000_000)
        get = client.get("/products/1", headers=headers)
        assert post.extensions["network_stream"] is get.extensions["network_stream"]
    assert (post.status_code, get.status_code) == (204, 401)


def test_the_flask_service():
    with flask_service() as url, httpx.Client(base_url=url, trust_env=False) as client:
        for tenant in "acme", "globex", "acme":
            assert client.get("/products/1", headers={"X-Tenant": tenant}).json()["tenant"] == tenant
        assert client.get("/products/1").status_code == 401
        stats = client.get("/stats").json()
    assert stats["database_reads"] == {"acme": 1, "globex": 1}
    assert stats["tenants"]["acme"]["hits"] == 1


@pytest.mark.parametrize(
    ("service", "paths", "admitted"),
    [
        (fastapi_service, ["products"], 210),
        (flask_service, ["products"], 20),
        (django_service, ["products", "names"], 20),
    ],
)
def test_a_tenant_with_too_many_requests_waiting_gets_a_429(service, paths, admitted, tmp_path):
    stall = tmp_path / "stall"
    stall.touch()
    with service(STALL=str(stall)) as url, contextlib.ExitStack() as stack:
        stack.callback(stall.unlink, missing_ok=True)

        def send(tenant, id):
            connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=PATIENCE)
            stack.callback(connection.close)
            connection.request("GET", f"/{paths[id % len(paths)]}/{id}", headers={"X-Tenant": tenant})
            return connection

        def name(connection):
            return json.load(connection.getresponse())["name"]

        assert name(send("acme", 0)) == "Product 0 of acme"
        export = {send("globex", id): id for id in range(admitted + 1)}
        [answered], _, _ = select.select([each.sock for each in export], [], [], PATIENCE)
        [refused] = [each for each in export if each.sock is answered]
        refusal = refused.getresponse()
        assert (refusal.status, refusal.headers["Retry-After"]) == (429, "1")

        assert name(send("acme", 0)) == "Product 0 of acme"  # a hit needs no turn
        miss = send("acme", 1)
        stall.unlink()
        assert name(miss) == "Product 1 of acme"
        for connection, id in export.items():
            assert (
                name(send("globex", id) if connection is refused else connection) == f"Product {id} of globex"
            )


def demo(*arguments):
    command = [sys.executable, ROOT / "examples/noisy_neighbour.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_demo_shows_the_quiet_tenants_protected():
    printed = demo().stdout
    rows = re.findall(r"([\d.]+)% +[#.]+ +([\d.]+)% +(\d+) ms +(\d+) ms$", printed, re.MULTILINE)
    shared, split, automatic, fixed, fair = [[float(cell) for cell in row] for row in rows]
    assert shared[1] < shared[0] - 20
    assert split[0] < shared[0] - 10
    assert min(automatic[1], fixed[1]) > max(shared[1], split[1]) + 10
    assert all(slow > 10 * calm for *_, calm, slow in (shared, split, automatic, fixed))
    assert fair[3] < 1.5 * fair[2]
    assert "simulated" in printed


def test_the_demo_takes_a_trace(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("tenant,key\n" + "".join(f"t{row % 3},{row % 60}\n" for row in range(3000)))
    assert "3 quiet tenants" in demo(trace, "--maxsize", "100").stdout
    fitted = demo(trace).stdout
    assert "a cache of 73 entries" in fitted
    assert re.search(r"One shared LRU +100.0% +\.{20} +0\.\d%", fitted)
    missing = demo(tmp_path / "missing.csv")
    assert missing.returncode == 2 and "missing.csv" in missing.stderr
