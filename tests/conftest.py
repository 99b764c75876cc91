import sys
import weakref

import pytest
from hypothesis import settings

from fairshare_cache._local import store as store_module

from . import loads
from .audit import audit_store
from .support import Clock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def audit_every_cache(request, monkeypatch):
    """Make each test also check the invariants of every cache that it made."""
    stores = []

    class Noting(weakref.WeakKeyDictionary):
        def __setitem__(self, store, value):
            super().__setitem__(store, value)
            stores.append(store)

    if not request.node.get_closest_marker("unaudited"):
        monkeypatch.setattr(store_module, "_all_stores", Noting(store_module._all_stores))
        stores.clear()
    loads.forget_loads()
    yield
    for store in stores:
        audit_store(store)
        assert not store.leases


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)
