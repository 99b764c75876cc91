import io
import os
import subprocess
import sys
import warnings

import pytest
import redis.asyncio
from django.conf import settings
from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command

from fairshare_cache.django import _checks

from . import site

URL = "unix:///nonexistent/redis.sock"  # checks contact no server
SESSIONS = "django.contrib.sessions.backends.cache"


async def coroutine():
    pass


def client(**options):
    return redis.Redis.from_url(URL, **options)


def entry(location="", **options):
    return {"BACKEND": site.BACKEND, "LOCATION": location, "OPTIONS": options}


def check():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call_command("check", stdout=io.StringIO())
    return [str(each.message) for each in caught if each.category is UserWarning]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (entry(RESERVE={}), "no option 'RESERVE'. Did you mean RESERVES?"),
        (entry(reserves={}), "Did you mean RESERVES?"),
        (entry(URL, COMPRESSOR=""), "The options are TENANT, MAX_ENTRIES"),
        (entry(URL, CLIENT_CLASS=""), "For Sentinel or a cluster, use CLIENT"),
        (entry(URL, CLIENT=client), "CLIENT takes the place of LOCATION"),
        (entry("name", CLIENT=client), "NAME names the cache"),
        (entry(CLIENT="redis://:hunter2@localhost"), "A URL goes in LOCATION"),
        (entry(CLIENT="tests.django.site.absent"), "CLIENT cannot be imported"),
        (entry(CLIENT=client(password="hunter2")), "this Redis object is not"),
        (entry(CLIENT=site.plain), "function of no arguments"),
        (entry(CLIENT=coroutine), "a synchronous function"),
        (entry(CLIENT=lambda: "redis://:hunter2@localhost"), "It returned a builtins.str"),
        (entry(CLIENT=lambda: redis.asyncio.Redis.from_url(URL)), "must return a synchronous client"),
        (entry(CLIENT=lambda: redis.Sentinel([])), "Sentinel.master_for"),
        (entry(CLIENT=lambda: redis.Sentinel([]).master_for("main"), TIMEOUT=1), "set socket_timeout"),
        (entry(TTL=5), "Use Django's TIMEOUT"),
        (entry(MAX_ENTRIES=5, MAXSIZE=5), "give only one"),
        (entry(MAX_ENTRIES="many"), "must be a number, not 'many'"),
        (entry(RESERVES={"a": "60%", "b": "60%"}), "reserves add up to 360"),
        (entry(GETSIZEOF=5), "getsizeof must be a function"),
        (entry(ON_REMOVE=coroutine), "cannot be an async function"),
        (entry(URL, ON_REMOVE=print), "cannot be used on Redis"),
        (entry(URL, LOCAL_MAXSIZE=-1), "local_maxsize must be zero or more"),
        (entry(URL, MAX_STALENESS="1"), "max_staleness must be seconds"),
        (entry(URL, SECRET=""), "secret must not be empty"),
        (entry(TENANT="tests.django.site.absent"), "TENANT cannot be imported"),
        (entry(TENANT="acme"), "TENANT cannot be imported"),
        (entry(TENANT=site.plain), "function of no arguments"),
        (entry(TENANT=coroutine), "a synchronous function"),
        (entry(TENANT=5), "not 5"),
        (entry(IGNORE_EXCEPTIONS="False"), "must be True or False"),
        (entry(None), "LOCATION must be a string"),
        (entry("memcached://:hunter2@localhost"), "must begin with redis://"),
        (entry("redis:/localhost"), "must begin with redis://"),
        (entry([URL, URL]), "not several"),
        (entry(f"{URL},{URL}"), "not several"),
        (entry("redis://localhost:1,localhost:2"), "not the URL of one Redis server"),
        (entry("redis://user:hunter2/x@localhost"), "percent-encode"),
        (entry(f"{URL}?sokcet_timeout=1"), "sokcet_timeout"),
        ({"BACKEND": site.BACKEND, "OPTIONS": []}, "OPTIONS must be a dict"),
    ],
)
def test_check_reports_a_wrong_setting(override, wrong, message):
    override(CACHES={"default": entry("fine"), "other": wrong})
    with pytest.raises(ImproperlyConfigured) as caught:
        check()
    report = str(caught.value)
    assert report.startswith("CACHES['other']: ") and message in report and "hunter2" not in report


def test_the_command_prints_one_line(tmp_path):
    (tmp_path / "wrong.py").write_text(f"CACHES = {{'default': {entry(LIMIT=5)}}}")
    command = [sys.executable, "-m", "django", "check", "--settings", "wrong", "--pythonpath", tmp_path]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"DJANGO_COLORS": "nocolor"}
    )
    assert result.returncode == 1
    assert result.stderr == "CACHES['default']: there is no option 'LIMIT'. Did you mean LIMITS?\n"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"CACHES": {"default": entry(URL)}}, "holds only 300 entries"),
        ({"CACHES": {"default": entry(RESERVES={"acme": 5})}}, "without TENANT"),
        ({"CACHES": {"default": entry(), "b": entry(MAX_ENTRIES=5)}}, "its own LOCATION"),
        ({"CACHES": {"default": entry(URL, MAXSIZE=4), "b": entry(URL, MAXSIZE=5)}}, "its own NAME"),
        ({"CACHES": {"default": entry(CLIENT=client)}}, "holds only 300 entries"),
        (
            {
                "CACHES": {
                    "default": entry(CLIENT=client, MAXSIZE=4),
                    "b": entry(CLIENT=f"{__name__}.client", MAXSIZE=5),
                }
            },
            "its own NAME",
        ),
        ({"MIDDLEWARE": [site.SESSION_MIDDLEWARE, site.TENANT_MIDDLEWARE]}, "SessionMiddleware uses"),
        (
            {"CACHES": {"default": entry(URL, MAXSIZE=4)}, "SESSION_ENGINE": SESSIONS},
            '"IGNORE_EXCEPTIONS": False',
        ),
    ],
)
def test_check_warns_once_of_a_doubtful_setting(override, changes, message):
    override(
        **{"CACHES": {"default": entry(TENANT=site.tenant)}, "SESSION_ENGINE": SESSIONS + "d_db"} | changes
    )
    (warning,) = check()
    assert message in warning
    with warnings.catch_warnings(action="error"):
        for alias in caches:
            caches.create_connection(alias)


@pytest.mark.parametrize(
    ("app", "changes", "remedy", "message"),
    [
        ("cachalot", {}, {"CACHALOT_CACHE": "shared"}, "django-cachalot hides"),
        (
            "django_ratelimit.apps.DjangoRatelimitConfig",
            {},
            {"RATELIMIT_USE_CACHE": "shared"},
            "django-ratelimit",
        ),
        ("allauth.account", {}, {"ACCOUNT_RATE_LIMITS": False}, "django-allauth"),
        ("shop", {"CELERY_RESULT_BACKEND": "django-cache"}, {"CELERY_CACHE_BACKEND": "shared"}, "Celery"),
        (
            "shop",
            {"REST_FRAMEWORK": {"DEFAULT_THROTTLE_CLASSES": ["rest_framework.throttling.AnonRateThrottle"]}},
            {"REST_FRAMEWORK": {"DEFAULT_THROTTLE_CLASSES": ["shop.SharedThrottle"]}},
            "REST framework",
        ),
    ],
)
def test_check_warns_of_a_library_whose_entries_belong_to_no_tenant(override, app, changes, remedy, message):
    for settled in {}, remedy:
        _checks._reviewed.clear()
        aliases = {"default": entry(TENANT=site.tenant), "shared": entry("shared")}
        override(CACHES=aliases, **changes | settled)
        settings.INSTALLED_APPS = [app]  # until the override ends, and without importing it
        assert [message in each and "without TENANT" in each for each in check()] == [True] * (not settled)


def test_right_settings_pass_in_silence(override):
    override(
        CACHES={
            "default": entry([URL], TENANT="tests.django.site.tenant", MAX_ENTRIES="50", SHARDS=2),
            "sessions": entry(
                URL, NAME="sessions", MAXSIZE=2**20, GETSIZEOF="bytes", IGNORE_EXCEPTIONS=False
            ),
            "lenient": entry(URL, NAME="sessions", MAXSIZE=2**20, GETSIZEOF="bytes"),
            "copied": entry(URL, NAME="sessions", MAXSIZE=2**20, GETSIZEOF="bytes", LOCAL_MAXSIZE=9),
            "local": entry(NAME="unused", SHARDS=2, CLIENT=None),
            "made": entry(CLIENT=client, MAXSIZE=5),
            "bare": {"BACKEND": site.BACKEND},
        },
        SESSION_CACHE_ALIAS="sessions",
        MIDDLEWARE=[site.SESSION_MIDDLEWARE, site.TENANT_MIDDLEWARE],
    )
    assert check() == []


def test_a_location_names_a_cache_in_this_process(override):
    override(
        CACHES={
            "default": entry("one"),
            "same": entry("one"),
            "prefixed": entry("one") | {"KEY_PREFIX": "p"},
            "other": entry("two"),
        }
    )
    caches["default"].set("key", 1)
    assert [caches[alias].get("key") for alias in caches] == [1, 1, None, None]
