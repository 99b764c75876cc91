"""Imports point down the package's layers, and never run in a circle. Those for type checkers count too."""

import ast
import graphlib
from pathlib import Path

import fairshare_cache

PACKAGE = Path(fairshare_cache.__file__).parent
TOOLS = {"__main__", "django", "prometheus", "simulate"}
# A part may import those in later layers.
LAYERS = [
    TOOLS,
    {"__init__", "testing"},
    {"_decorator"},
    {"redis"},
    {"_local"},
    {"_loading"},
    {"_policy"},
    {"_core"},
]
LAST = "reference"


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(path):
    folder = list(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) - node.level + 1] if node.level else []
            targets = [
                [*base, *filter(None, (node.module or "").split(".")), each.name] for each in node.names
            ]
        else:
            continue
        for package, *parts in targets:
            if package == PACKAGE.name:
                longest_first = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
                yield next((name for name in longest_first if name in MODULES), "__init__")


GRAPH = {name: set(imports_of(path)) - {name} for name, path in MODULES.items()}
EDGES = [(source, target) for source, targets in GRAPH.items() for target in sorted(targets)]


def part(module):
    return module.partition(".")[0]


def depth(module):
    shared = len(LAYERS) + (part(module) == LAST)
    return next((number for number, layer in enumerate(LAYERS) if part(module) in layer), shared)


def test_no_imports_run_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 50


def test_imports_point_down():
    assert ("_local.contents", "_policy.policy") in EDGES
    assert [(source, target) for source, target in EDGES if depth(target) < depth(source)] == []


def test_the_decorator_and_the_back_ends_keep_apart():
    crossing = {(part(source), part(target)) for source, target in EDGES}
    assert not crossing & {("_decorator", "redis"), ("_decorator", "_policy")}
    copying = [edge for edge in EDGES if (part(edge[0]), part(edge[1])) == ("redis", "_local")]
    assert copying == [("redis._copies", "_local.cache")], "local copies are kept in an ordinary cache"
    local = {target for source, target in EDGES if part(source) == "_decorator" and part(target) == "_local"}
    assert local == {"_local.cache"}, "it makes the default cache, and knows no more of it"


def test_the_tools_use_only_the_public_interface():
    outward = [
        (source, target) for source, target in EDGES if part(source) in TOOLS and part(target) not in TOOLS
    ]
    assert {target for _, target in outward} == {"__init__", "redis"}
