"""Background refreshes under Flask and Flask-SQLAlchemy."""

import asyncio
import threading

import pytest
from flask import Flask, g
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import text

from fairshare_cache import reserved_cache

from ...support import PATIENCE
from .tools import settle, settle_async


@pytest.fixture
def app(postgres):
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=postgres.url, TESTING=True)
    app.db = SQLAlchemy(app)
    yield app
    with app.app_context():
        app.db.engine.dispose()


@pytest.fixture
def refreshed(clock):
    return reserved_cache(tenant=lambda: g.org, refresh_after=60, background=True, timer=clock)


@pytest.fixture(params=["thread", "task"])
def run(request, refreshed):
    """Decorates a body, and returns what calls it and waits for any refresh."""

    def in_thread(body):
        load = refreshed(body)
        return lambda: (load(), settle())[0]

    def in_task(body):
        @refreshed
        async def load():
            return body()

        async def call():
            return (await load(), await settle_async())[0]

        return lambda: asyncio.run(call())

    return in_thread if request.param == "thread" else in_task


@pytest.mark.parametrize("kept_in_g", [None, "scoped session", "session", "connection"])
def test_a_value_that_the_request_rolls_back_is_not_cached(app, run, clock, kept_in_g):
    db = app.db
    openers = {"scoped session": lambda: db.session, "session": db.session}

    def database():
        if kept_in_g is None:
            return db.session
        if "db" not in g:
            g.db = openers.get(kept_in_g, db.engine.connect)()
        return g.db

    @app.teardown_appcontext
    def close(error):
        if "db" in g:
            g.pop("db").close()

    load = run(lambda: (database().scalar(text("select name from plan")), clock.now))

    @app.get("/")
    def view():
        g.org = "acme"
        if clock.now:
            database().execute(text("update plan set name = 'never committed'"))
        result = load()
        assert database().scalar(text("select name from plan")) == (
            "never committed" if clock.now else "public"
        )
        database().rollback()
        return list(result)

    client = app.test_client()
    client.get("/")
    clock.now = 60
    assert [client.get("/").json, client.get("/").json] == [["public", 0], ["public", 60]]
    with app.app_context():
        assert db.engine.pool.checkedout() == 0


@pytest.mark.parametrize("fails", [False, True])
def test_it_sees_the_callers_g_and_tears_down_only_what_it_added(app, run, clock, fails):
    torn_down = []
    app.teardown_appcontext(lambda error: torn_down.append((dict(vars(g)), type(error))))

    @run
    def load():
        if clock.now:
            g.added, g.replaced = g.borrowed, "the refresh's"
            app.db.session.execute(text("select 1"))
            if fails:
                raise KeyError

    with app.test_request_context():
        g.org, g.borrowed, g.replaced = "acme", "the request's", "the request's"
        before = dict(vars(g))
        load()
        clock.now = 60
        load()
        added = {"added": "the request's", "replaced": "the refresh's"}
        assert torn_down == [(added, KeyError if fails else type(None))]
        assert (vars(g), app.db.engine.pool.checkedout()) == (before, 0)


def test_it_keeps_g_as_it_was_in_the_call(app, refreshed, clock):
    over = threading.Event()

    @refreshed
    def load():
        assert not clock.now or over.wait(PATIENCE)
        return g.org, clock.now

    with app.app_context():
        g.org = "acme"
        load()
        clock.now = 60
        load()
        g.org = "globex"
        over.set(), settle()
        g.org = "acme"
        assert load() == ("acme", 60)
