"""Real libraries: results that a look at their attributes would break or misjudge, and FastAPI."""

import httpx
import pymongo
import pytest
import sqlalchemy
from django.http import StreamingHttpResponse
from fastapi import Depends, FastAPI
from starlette.responses import StreamingResponse

from fairshare_cache import reserved_cache


def test_a_mongodb_client_and_its_parts_are_cached(cached):
    with pymongo.MongoClient("127.0.0.1", connect=False) as client:
        for part in client, client.shop, client.shop.orders:
            function = cached(lambda get: get())
            assert function(get := lambda part=part: part) is function(get) is part
            assert len(function.loads) == 1


@pytest.mark.parametrize("shape", [lambda result: result, lambda result: result.scalars()])
def test_sqlalchemys_results_are_returned_unstored(cached, shape):
    engine = sqlalchemy.create_engine("sqlite://")
    with engine.connect() as connection:
        query = cached(lambda: shape(connection.execute(sqlalchemy.text("select 1 union select 2"))))
        with pytest.warns(UserWarning, match=r"probed returned a \w+Result.* only once") as warned:
            assert [len(query().all()), len(query().all())] == [2, 2]
    engine.dispose()
    assert "fairshare_cache" not in warned[0].filename and query.cache_info().currsize == 0


async def test_a_streaming_response_reaches_every_client():
    @reserved_cache
    async def export():
        return StreamingResponse(iter([b"a", b"b"]))

    async def app(scope, receive, send):
        await (await export())(scope, receive, send)

    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test") as client:
        with pytest.warns(UserWarning, match="StreamingResponse, which can be consumed only once"):
            assert [(await client.get("/")).text for _ in range(2)] == ["ab", "ab"]


def test_djangos_streaming_response_is_not_stored(cached):
    export = cached(lambda: StreamingHttpResponse.__new__(StreamingHttpResponse))
    with pytest.warns(UserWarning, match="StreamingHttpResponse"):
        assert export() is not export()


async def test_fastapi_sees_the_real_parameters():
    app, calls = FastAPI(), []

    @reserved_cache(tenant="org")
    async def plan(org: str) -> str:
        calls.append("plan")
        return f"plan of {org}"

    class Settings:
        @reserved_cache
        async def colour(self, theme: str = "dark") -> str:
            calls.append("colour")
            return theme

    settings = Settings()

    @app.get("/search")
    @reserved_cache(tenant="org")
    def search(org: str, limit: int = 5, plan: str = Depends(plan), colour: str = Depends(settings.colour)):
        calls.append("search")
        return [limit, plan, colour]

    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test") as client:
        for _ in range(2):
            assert (await client.get("/search?org=a&limit=3")).json() == [3, "plan of a", "dark"]
    assert sorted(calls) == ["colour", "plan", "search"]
    parameters = app.openapi()["paths"]["/search"]["get"]["parameters"]
    assert {each["name"] for each in parameters} == {"org", "limit", "theme"}
