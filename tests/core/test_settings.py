import asyncio
import math
import subprocess
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import pytest

from fairshare_cache import ReservedCache, TenantError

from ..support import fill


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxsize": -1}, "maxsize.*-1"),
        ({"maxsize": math.nan}, "maxsize.*nan"),
        ({"maxsize": "10"}, "maxsize.*'10'"),
        ({"maxsize": None}, "maxsize"),
        ({"maxsize": True}, "maxsize"),
        ({"reserves": {"a": -1}}, r"reserves\['a'\].*-1"),
        ({"reserves": {"a": math.nan}}, r"reserves\['a'\]"),
        ({"reserves": {"a": None}}, r"reserves\['a'\]"),
        ({"reserves": {"a": 0.2}}, '"20%"'),
        ({"reserves": {"a": "20"}}, '"20%"'),
        ({"reserves": {"a": "-5%"}}, "-5%"),
        ({"reserves": {"a": "120%"}}, "120%"),
        ({"reserves": {"a": "auto"}}, "auto"),
        ({"reserves": {"a": 6, "b": "50%"}}, "11.*10"),
        ({"reserves": [("a", 1)]}, "reserves.*mapping"),
        ({"reserves": {"a": 5}, "limits": {"a": 4}}, "'a', 5.*4"),
        ({"reserves": {"a": 5}, "default_limit": 4}, "'a', 5.*4"),
        ({"maxsize": math.inf, "limits": {"a": "5%"}}, "finite maxsize"),
        ({"maxsize": math.inf, "reserves": {"a": math.inf}}, "finite"),
        ({"default_reserve": "automatic"}, 'default_reserve.*"auto"'),
        ({"default_reserve": 5, "default_limit": 4}, "5.*4"),
        ({"default_limit": 0.5}, '"50%"'),
        ({"ttl": -1}, "ttl"),
        ({"ttl": math.nan}, "ttl"),
        ({"ttl": "60"}, "ttl"),
        ({"getsizeof": 3}, "getsizeof"),
        ({"getsizeof": "byte"}, 'a function or "bytes"'),
        ({"tenant_of": "org"}, "tenant_of"),
        ({"timer": None}, "timer"),
        ({"on_remove": []}, "on_remove"),
        ({"on_remove": asyncio.sleep}, "on_remove.*async"),
        ({"seed": []}, "seed"),
        ({"rounding": "slow"}, "rounding"),
        ({"rounding": "exact", "maxsize": 25}, "24, not 25"),
        ({"rounding": "exact", "maxsize": math.inf}, "24, not inf"),
        ({"rounding": "exact", "getsizeof": len}, "unit sizes"),
        ({"rounding": "exact", "default_reserve": "auto"}, "fixed reserves"),
        ({"rounding": "exact", "limits": {"a": 2}}, "limits"),
        ({"rounding": "exact", "reserves": {"a": 10}}, "fill the maxsize"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ReservedCache(**{"maxsize": 10, **options})


@pytest.mark.parametrize(
    ("maxsize", "getsizeof", "amount", "reserve"),
    [
        (1024, None, "20%", 204),
        (100, None, "29%", 29),
        (1000, None, " 2.5 %", 25),
        (10, None, 2.7, 2),
        (10, len, Fraction(5, 2), 2.5),
        (1.0, len, "20%", 0.2),
    ],
)
def test_amounts(maxsize, getsizeof, amount, reserve):
    assert ReservedCache(maxsize, getsizeof, reserves={"a": amount}).tenant_stats()["a"].reserve == reserve


def test_a_small_percentage_limit_still_allows_one_entry():
    cache = ReservedCache(10, limits={"banned": "0%"}, default_limit="5%")
    assert [cache.for_tenant(tenant).stats().limit for tenant in ("banned", "other")] == [0, 1]


def test_settings_are_copied():
    reserves = {"a": 2}
    cache = ReservedCache(10, reserves=reserves)
    reserves["a"] = 20
    cache.configure(maxsize=5)
    assert cache.tenant_stats()["a"].reserve == 2


@pytest.mark.parametrize("later", [False, True])
def test_a_tenant_that_matches_only_as_text_draws_one_warning(later):
    cache = ReservedCache(10, reserves=None if later else {42: 2, 7: 1, "7": 1})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for tenant in "42", 42, 7, "7", "other":
            cache.get((tenant, 0))
            fill(cache, tenant, 2)
        cache.configure(reserves={42: 3})
    assert len(caught) == 1
    assert "fairshare_cache" not in Path(caught[0].filename).parent.name
    assert "'42' is not the tenant 42" in str(caught[0].message)


def test_a_missing_or_unhashable_tenant():
    cache = ReservedCache(4, ttl=5)
    for tenant in None, []:
        with pytest.raises(TenantError):
            cache.for_tenant(tenant)
    with pytest.raises(TenantError, match="hashable"):
        ReservedCache(4)[[], 1] = 0
    with pytest.raises(TypeError):
        cache[[], 1] = 0
    assert not issubclass(TenantError, ValueError | KeyError)


def test_the_import_loads_nothing_heavy():
    code = "import sys, fairshare_cache; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not modules & {"asyncio", "scipy", "redis", "rich", "fractions", "fairshare_cache.reference"}
