"""Background refreshes under Django and django-tenants. Each site has a process, as settings are global."""

import multiprocessing
import subprocess
import sys
from importlib.util import find_spec

import pytest

from ...support import PATIENCE
from . import django_site


@pytest.fixture(scope="module", params=["django.db.backends.postgresql", django_site.TENANTS])
def site(request, postgres):
    with multiprocessing.get_context("spawn").Pool(1) as process:

        def run(scenario, *args):
            return process.apply_async(scenario, args).get(4 * PATIENCE)

        run(django_site.set_up, request.param, postgres.host)
        run.rows = lambda org: org if request.param == django_site.TENANTS else "public"
        yield run


@pytest.mark.parametrize("view", ["sync", "async", "sync in async"])
def test_a_refresh_after_the_response_reads_what_its_caller_would_have(site, view):
    pages = site(django_site.serve_over_asgi, view)
    assert pages == [f"{site.rows(org)} {language} 60" for org, language in django_site.LANGUAGES.items()]


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("alias", ["default", "pooled"])
def test_each_refresh_closes_what_it_opened(site, alias, is_async):
    assert site(django_site.refresh_often, alias, is_async) == 12


@pytest.mark.parametrize("is_async", [False, True])
def test_a_refresh_has_none_of_the_requests_connections(site, is_async):
    assert site(django_site.refresh_in_a_transaction, is_async) == (site.rows("acme"), 60, "own cache")


def test_with_an_older_asgiref_the_caller_of_an_async_function_refreshes(site):
    values, warnings = site(django_site.refresh_with_an_older_asgiref)
    assert values == [0, 60, 120] and len(warnings) == 1 and "Upgrade asgiref" in warnings[0]


UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import itertools, gevent
from asgiref.local import Local
from fairshare_cache import reserved_cache

local, runs = Local(), itertools.count()
load = reserved_cache(refresh_after=0, background=True)(lambda: (getattr(local, "org", None), next(runs)))
load()
assert load() == (None, 0), "with no locals to carry, it is in the background"
gevent.idle()
local.org = "acme"
assert (load(), load()) == (("acme", 2), ("acme", 3))
"""


@pytest.mark.skipif(not find_spec("gevent"), reason="needs gevent")
def test_under_gevent_a_caller_with_asgirefs_locals_refreshes():
    ended = subprocess.run([sys.executable, "-c", UNDER_GEVENT], capture_output=True, timeout=PATIENCE)
    assert (ended.returncode, ended.stderr.count(b"Leave background= out")) == (0, 1), ended.stderr
