import ast
import dis
import inspect
import sys
from contextvars import ContextVar, copy_context
from pathlib import Path

import pytest

import fairshare_cache
from fairshare_cache._core.process import start_daemon

from ..support import PATIENCE


def test_our_threads_do_not_inherit_the_request_that_happened_to_start_them():
    request, seen = ContextVar("request", default=None), []
    context = copy_context()
    context.run(request.set, "acme's")
    context.run(start_daemon, "test", lambda: seen.append(request.get())).join(PATIENCE)
    assert seen == [None]


def instructions_outside_handlers(code):
    bytecode = dis.Bytecode(code)
    for each in bytecode:
        if not any(entry.start <= each.offset < entry.end for entry in bytecode.exception_entries):
            yield each
    for inner in filter(inspect.iscode, code.co_consts):
        if inner.co_name != "<genexpr>":
            yield from instructions_outside_handlers(inner)


def lines_under_a_lock(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.With) and ast.unparse(node.items[0]).endswith("lock"):
            yield from range(node.body[0].lineno, node.end_lineno + 1)


@pytest.mark.skipif(sys.version_info < (3, 13), reason="earlier Pythons raise after the jump")
def test_no_loop_lets_a_signal_leave_a_lock_held():
    """Python leaves the jump back from a failed condition outside the `with`, and runs signal handlers there.

    Move such a loop, comprehension, `any` or `all` into a function, and call that under the lock.
    """
    package, leaks = Path(fairshare_cache.__file__).parent, set()
    for path in package.rglob("*.py"):
        tree = ast.parse(path.read_bytes())
        locked = set(lines_under_a_lock(tree))
        for each in instructions_outside_handlers(compile(tree, path, "exec")) if locked else ():
            if each.opname == "JUMP_BACKWARD" and each.positions.lineno in locked:
                leaks.add(f"{path.relative_to(package)}:{each.positions.lineno}")
    assert not leaks, " ".join(sorted(leaks))


def test_only_compiled_modules_take_a_caches_lock():
    """When they are compiled it is a `QuickLock`, which Python 3.14's own `with` can leak."""
    package = Path(fairshare_cache.__file__).parent
    takers = [path for path in package.rglob("*.py") if "store.lock:" in path.read_text(encoding="utf-8")]
    assert takers and [path.name for path in takers if not path.with_suffix(".pxd").exists()] == []
