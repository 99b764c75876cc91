import sys

import pytest
from hypothesis import settings

from fairshare_cache._local.store import Store

from .audit import audit
from .support import Clock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def audit_every_cache(request, monkeypatch):
    """Make each test also check the invariants of every cache that it made."""
    stores = []
    if not request.node.get_closest_marker("unaudited"):
        initialise = Store.__init__

        def register(store, *args):
            initialise(store, *args)
            stores.append(store)

        monkeypatch.setattr(Store, "__init__", register)
    yield
    for store in stores:
        audit(store)
        assert not store.flights


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)
