import asyncio
import re
import subprocess
import sys

import httpx
import pytest

from ..service import ROOT, fastapi_service, flask_service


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


def demo(*arguments):
    command = [sys.executable, ROOT / "examples/noisy_neighbour.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_demo_shows_the_quiet_tenants_protected():
    rows = re.findall(r"^(.+?) +[#.]{20} +([\d.]+)% +[#.]{20} +([\d.]+)%$", demo().stdout, re.MULTILINE)
    shared, split, automatic, fixed = [(float(before), float(during)) for _, before, during in rows]
    assert shared[1] < shared[0] - 20
    assert split[0] < shared[0] - 10
    assert min(automatic[1], fixed[1]) > max(shared[1], split[1]) + 10


def test_the_demo_takes_a_trace(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("tenant,key\n" + "".join(f"t{row % 3},{row % 60}\n" for row in range(3000)))
    assert "3 quiet tenants" in demo(trace, "--maxsize", "100").stdout
    fitted = demo(trace).stdout
    assert "a cache of 73 entries" in fitted
    assert re.search(r"One shared LRU +#{20} 100.0% +\.{20} +0\.\d%", fitted)
    missing = demo(tmp_path / "missing.csv")
    assert missing.returncode == 2 and "missing.csv" in missing.stderr
