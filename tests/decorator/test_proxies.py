"""Arguments and tenants that do not hold still, from the frameworks that make them."""

import dataclasses
import gc
import random
from contextvars import ContextVar

import django
import flask
import flask_login
import pytest
from django.conf import settings
from django.db import connection, models
from django.utils.functional import SimpleLazyObject
from werkzeug.local import LocalProxy

from fairshare_cache import TenantError, reserved_cache

who = ContextVar("who")
user = LocalProxy(who)


@dataclasses.dataclass(frozen=True)
class Query:
    owner: object


# How the proxy is passed, and the options that go with that.
WAYS = {
    "an argument": (lambda proxy: proxy, {}),
    "the tenant": (lambda proxy: proxy, {"tenant": "argument"}),
    "the result of a tenant function": (lambda proxy: 0, {"tenant": lambda: user}),
    "typed": (lambda proxy: proxy, {"typed": True}),
    "in a tuple": (lambda proxy: (0, (proxy,)), {}),
    "in a list": (lambda proxy: [[proxy]], {}),
    "in a typed list": (lambda proxy: [proxy], {"typed": True}),
    "in a dict": (lambda proxy: {"user": proxy, proxy: 0}, {}),
    "in a set": (lambda proxy: {proxy}, {}),
    "in a dataclass": (Query, {}),
    "from key=": (lambda proxy: 0, {"key": lambda page: (user, page)}),
}
each_way = pytest.mark.parametrize(("wrap", "options"), WAYS.values(), ids=WAYS)


def check_everybody_gets_their_own(inbox, wrap, calls):
    rng = random.Random(0)
    for _ in range(calls):
        who.set(name := f"u{rng.randrange(5)}")
        assert inbox(wrap(user), page := rng.randrange(3)) == (name, page)
    hits, misses, *_ = inbox.cache_info()
    assert hits > calls / 10 and misses > 15


@each_way
def test_a_proxy_stands_for_whoever_is_behind_it_on_a_full_cache(cached, wrap, options):
    inbox = cached(lambda argument, page: (who.get(), page), maxsize=8, seed=0, **options)
    check_everybody_gets_their_own(inbox, wrap, 2000 if options.get("tenant") == "argument" else 400)


def test_a_proxy_among_variable_arguments(cached):
    inbox = cached(lambda *args, **kwargs: who.get(), maxsize=3, typed=True)
    for name in "abcabdab":
        who.set(name)
        assert inbox(user) == inbox(name) == inbox(owner=user) == inbox(owner=name) == name
    assert len(inbox.loads) <= 16, "the proxy and the object are one call"
    assert inbox.cache_invalidate(owner=user) and not inbox.cache_invalidate(owner="b")


def test_typed_looks_through_a_proxy(cached):
    spell = cached(lambda value: repr(value), typed=True)
    for value in 1, 1.0, True, [1], [1.0], {1: 1}, 1:
        who.set(value)
        assert spell(user) == spell(value) == repr(value)
    assert len(spell.loads) == 6


def test_the_key_is_settled_before_the_body_runs(cached):
    def log_in_as_admin(argument):
        name = who.get()
        who.set("admin")
        return name

    function = cached(lambda argument: log_in_as_admin(argument))
    who.set("guest")
    assert (function(user), function(user), function("guest")) == ("guest", "admin", "guest")


def test_a_proxy_for_none_is_no_tenant(cached):
    who.set(None)
    with pytest.raises(TenantError):
        cached(lambda org: org, tenant="org")(user)


@pytest.mark.parametrize(
    "lazy", [lambda: user, lambda: SimpleLazyObject(who.get)], ids=["werkzeug", "Django"]
)
def test_a_proxy_as_self_is_the_instance(lazy):
    class Account:
        @reserved_cache
        def token(self):
            return object()

    first, second = Account(), Account()
    for account in first, second, first:
        who.set(account)
        assert Account.token(lazy()) is account.token() is lazy().token()
    assert first.token() is not second.token()
    who.set(None)
    del first, account
    gc.collect()
    assert Account.token.cache_info().currsize == 1


@pytest.mark.parametrize("tenant", [None, "user"])
def test_flask_logins_current_user_is_never_taken_for_an_earlier_one(tenant):
    class User(flask_login.UserMixin):
        def __init__(self, name):
            self.id = name

    app = flask.Flask(__name__)
    app.secret_key = "only for tests"
    flask_login.LoginManager(app).request_loader(lambda request: User(request.headers["X-User"]))
    inbox = reserved_cache(None, tenant=tenant)(lambda user: user.id)
    for number in range(2000):
        with app.test_request_context(headers={"X-User": f"u{number % 7}"}):
            assert inbox(flask_login.current_user) == f"u{number % 7}"


def test_a_key_that_the_body_changes_is_not_stored(cached):
    @dataclasses.dataclass(unsafe_hash=True)
    class Cursor:
        position: int

    def advance(cursor):
        cursor.position += 1
        return cursor.position - 1

    read = cached(lambda cursor: advance(cursor))
    cursor = Cursor(0)
    assert [read(cursor), read(cursor), read(Cursor(1)), read(Cursor(2))] == [0, 1, 1, 2]


@pytest.fixture
def organisations():
    if not settings.configured:
        settings.configure()
    django.setup()
    database = django.db.ConnectionHandler(
        {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            django.db.connections, "_connections", type("Local", (), {"default": database["default"]})
        )

        class Organisation(models.Model):
            class Meta:
                app_label = "test_proxies"

        with connection.schema_editor() as editor:
            editor.create_model(Organisation)
        yield Organisation.objects


def test_deleting_a_tenants_row_harms_no_other_tenant(organisations):
    load = reserved_cache(6, tenant="org", seed=0)(lambda org, key: (org.pk, key))
    gone, *others = (organisations.create() for _ in range(3))
    [load(gone, key) for key in range(4)]
    gone.delete()
    with pytest.raises(TypeError):
        hash(gone)
    for _ in range(2):
        assert all(load(org, key) == (org.pk, key) for key in range(20) for org in others)
        assert all(load.cache.tenant_stats()[org].misses for org in others)
        assert load.cache.stats().entries == 6
        load.cache_clear()
