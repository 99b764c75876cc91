import os

import pytest

from ...postgres import PROGRAM, Postgres

TABLES = """
create table public.plan (id int primary key, name text);
insert into public.plan values (1, 'public');
create schema acme create table plan (id int primary key, name text);
insert into acme.plan values (1, 'acme');
create schema globex create table plan (id int primary key, name text);
insert into globex.plan values (1, 'globex');
"""


@pytest.fixture(scope="session")
def postgres():
    if PROGRAM is None:
        if os.environ.get("FAIRSHARE_REQUIRE_POSTGRES") == "1":
            pytest.fail("PostgreSQL is not installed, and FAIRSHARE_REQUIRE_POSTGRES=1")
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as server:
        with server.connect() as connection:
            connection.execute(TABLES)
        yield server
