"""What a caller relies on besides the mathematics: clear errors, repeatable runs, bounded memory."""

import os
import pickle
import pickletools
import random
import subprocess
import sys
from fractions import Fraction

import pytest

from fairshare_cache import reference
from fairshare_cache.reference import FractionalMarking, RoundedMarking

from .cases import corpus, pages

TAKES_AN_INSTANCE = [
    FractionalMarking,
    RoundedMarking,
    lambda *start: reference.record_run(*start, []),
    lambda *start: reference.fractional_optimum(*start, []),
    lambda *start: reference.printed_optimum(*start, []),
]


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)


@pytest.mark.parametrize("build", TAKES_AN_INSTANCE)
@pytest.mark.parametrize(
    ("capacity", "reserves", "initial", "error", "message"),
    [
        (3, {}, pages("a0 b0"), ValueError, "exactly full: it has 2 pages for a capacity of 3"),
        (1, {}, pages("a0 b0"), ValueError, "exactly full"),
        (2, {}, pages("a0 a0"), ValueError, r"lists \('a', 0\) 2 times"),
        (2, {"a": 1}, pages("b0 b1"), ValueError, "misses the reserve of 'a': it has 0 of 1"),
        (2, {"a": 1, "b": 1}, pages("a0 b0"), ValueError, "add up to 2.*unreserved"),
        (2, {"a": -1}, pages("a0 b0"), ValueError, "reserve of 'a' must be at least 0"),
        (2, {"a": "50%"}, pages("a0 b0"), TypeError, "reserve of 'a' must be a whole number"),
        (2, [1], pages("a0 b0"), TypeError, "reserves must map"),
        (0, {}, [], ValueError, "capacity must be at least 1"),
        (2.0, {}, pages("a0 b0"), TypeError, "capacity must be a whole number"),
        (1, {}, ["a0"], TypeError, r"a page is a \(tenant, key\) tuple"),
    ],
)
def test_an_instance_outside_the_model_is_refused(build, capacity, reserves, initial, error, message):
    with pytest.raises(error, match=message):
        build(capacity, reserves, initial)


@pytest.mark.parametrize("algorithm", [FractionalMarking, RoundedMarking])
@pytest.mark.parametrize("page", ["a1", ("a", 1, 2), ("a", [])])
def test_a_bad_request_is_refused_and_changes_nothing(algorithm, page):
    running = algorithm(1, {}, pages("a0"))
    before = pickle.dumps(running)
    with pytest.raises(TypeError, match="page"):
        running.request(page)
    assert pickle.dumps(running) == before


def test_the_helpers_refuse_values_outside_their_range():
    with pytest.raises(ValueError, match="between 0 and 1"):
        reference.phi(2, 4)
    with pytest.raises(ValueError, match="at least 1"):
        reference.discretize({}, 0)


def test_shares_are_exact_and_a_snapshot_and_absent_pages_read_as_zero():
    algorithm = FractionalMarking(3, {}, pages("a0 a1 a2"))
    assert type(algorithm.request(("b", 0))) is Fraction
    algorithm.x.clear()
    assert algorithm.x["a", 0] == Fraction(2, 3)
    assert algorithm.x["c", 0] == 0


def test_pages_need_only_be_hashable():
    [case] = corpus(1, min_capacity=8)
    tenant_for = {"a": float("nan"), "b": None, "c": object(), "d": 1}
    key_for = [object() for _ in range(20)]

    def disguised(page):
        return tenant_for[page[0]], key_for[page[1]]

    plain = RoundedMarking(*case.start, seed=1)
    reserves = {tenant_for[tenant]: reserve for tenant, reserve in case.reserves.items()}
    odd = RoundedMarking(case.capacity, reserves, map(disguised, case.initial), seed=1)
    for page in case.requests:
        assert odd.request(disguised(page)) == plain.request(page)
        assert odd.cache == set(map(disguised, plain.cache))


def test_endless_new_pages_and_tenants_leave_no_history():
    rounded = RoundedMarking(4, {"a": 1}, pages("a0 b0 b1 b2"))
    sizes = []
    for n in range(600):
        rounded.request((n, "key") if n % 10 else ("a", -n))
        sizes.append(
            len(list(pickletools.genops(pickle.dumps(rounded))))
        )  # values held, whatever their width
    assert max(sizes[-100:]) <= max(sizes[:100])


def test_a_seed_gives_the_same_run_in_any_process():
    code = """
import random
from fairshare_cache.reference import RoundedMarking
draw = random.Random(0)
rounded = RoundedMarking(6, {"a": 2, "b": 2}, {(t, key) for t in "abc" for key in "xy"}, seed="seed")
for _ in range(200):
    rounded.request((draw.choice("abc"), draw.choice("wxyz")))
    print(sorted(rounded.cache))
"""
    assert len({run_python(code, PYTHONHASHSEED=seed).stdout for seed in "123"}) == 1


def test_the_global_random_state_is_untouched():
    before = random.getstate()
    RoundedMarking(2, {}, pages("a0 a1")).request(("a", 2))
    reference.ClassicalMarking(2, pages("a0 a1")).request(("a", 2))
    assert random.getstate() == before


def test_without_scipy_the_package_imports_and_the_optimum_names_the_extra():
    code = """
import sys
sys.modules["scipy"] = None
from fairshare_cache.reference import fractional_optimum
try:
    fractional_optimum(1, {}, [("a", 0)], [("a", 1)])
except ImportError as error:
    print(error)
"""
    assert 'pip install ".[lp]"' in run_python(code).stdout
