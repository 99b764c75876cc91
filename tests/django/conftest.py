import contextlib
import warnings

import pytest
from django.core.cache import caches
from django.test import override_settings

from fairshare_cache.django import _checks, _storage

from ..redis.conftest import cluster, installed, nodes, server, shared_server  # noqa: F401
from . import site


@pytest.fixture
def override(monkeypatch):
    """Changes settings until the test ends. Each test starts as a new process would, with no caches."""
    monkeypatch.setattr(_storage, "_storages", [])
    monkeypatch.setattr(_storage, "_clients", {})
    monkeypatch.setattr(_checks, "_reviewed", [])
    with contextlib.ExitStack() as stack:

        def override(**changes):
            stack.enter_context(override_settings(**changes))

        override(
            ALLOWED_HOSTS=["testserver"],
            ROOT_URLCONF=site.__name__,
            MIDDLEWARE=[site.TENANT_MIDDLEWARE, site.SESSION_MIDDLEWARE],
            SESSION_ENGINE="django.contrib.sessions.backends.cache",
            TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
        )
        yield override


@pytest.fixture(params=["local", "redis"])
def location(request):
    return request.getfixturevalue("server").url if request.param == "redis" else "local"


@pytest.fixture
def configure(override, location):
    """Sets the default cache's options, and returns its back end. `...` leaves one out."""

    def configure(**options):
        # A busy machine must not pass for a hung server.
        options = {"TENANT": site.tenant, "MAX_ENTRIES": 100, "TIMEOUT": 30} | options
        options = {option: value for option, value in options.items() if value is not ...}
        override(CACHES={"default": {"BACKEND": site.BACKEND, "LOCATION": location, "OPTIONS": options}})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*it holds the sessions")
            return caches["default"]

    return configure


@pytest.fixture
def cache(configure):
    with site.acting_as("acme"):
        yield configure()
