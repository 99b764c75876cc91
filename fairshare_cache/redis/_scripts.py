"""Making a script of each `function script.NAME` in the Lua files, and the requests that run one.

Redis defines a script's functions anew on every run, which would take as long as the work that they do. So
each is defined when it is first called, in one numbered table, and constants are written where they are used.
"""

import hashlib
import re
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Final, NamedTuple

from ._layout import Placement

_FOLDER: Final = resources.files(__package__).joinpath("lua")

# With a shebang, a server that is out of memory refuses a script before it starts, never halfway.
# Only stores are to be refused, so that hits and invalidations go on.
_FLAGS: Final = {"store": ""} | dict.fromkeys(("observe", "weigh", "label"), " flags=no-writes")
_USUAL_FLAGS: Final = " flags=allow-oom"

_FUNCTION: Final = re.compile(r"^function ([\w.]+)(\(.*?^end)$", re.MULTILINE | re.DOTALL)
_LOCAL: Final = re.compile(r"^local (\w+(?:, \w+)*)(?: = (.*?))?(?: --.*)?$", re.MULTILINE)
_RECORD: Final = re.compile(r"^record\('(\w+)', \[\[(.*?)\]\]\)$", re.MULTILINE | re.DOTALL)
_DEFINITIONS_HERE: Final = "-- The shared definitions go here."
_ON_FIRST_USE: Final = """\
local shared = setmetatable({{{room}}}, {{__index = function(shared, number)
local defined
{choice}
shared[number] = defined
return defined
end}})"""
# Comments and strings come first, so that they are passed over. So are fields, and keys of tables.
_NAME: Final = re.compile(r"""--.*|'[^'\n]*'|"[^"\n]*"|(?s:\[\[.*?\]\])|(?<![\w.])([A-Za-z]\w*)( =(?!=))?""")


class Script(NamedTuple):
    source: bytes
    sha: bytes


class Request(NamedTuple):
    """Run a script on a shard. `arguments` are those of EVALSHA after the digest."""

    script: Script
    shard: int
    arguments: tuple[bytes, ...]
    tenant: bytes = b""  # encoded. It is whose turn at a connection the request takes


def request(
    name: str, layout: Placement, shard: int, *arguments: bytes, header: bytes = b"", tenant: bytes = b""
) -> Request:
    """The header is as in layout.lua. A script that only looks needs none."""
    return Request(
        SCRIPTS[name], shard, (b"2", *layout.keys[shard], layout.label, header, *arguments), tenant
    )


def linked(text: str) -> dict[str, Script]:
    """The scripts in all the files' text. No variable in it may have the name of a shared function."""
    text = _RECORD.sub(lambda record: _codec(*record.groups()), text)
    functions = dict(_FUNCTION.findall(text))
    numbers = {name: number for number, name in enumerate(functions, 1)}
    constants: dict[str, str] = {}
    variables: dict[str, str] = {}  # the line that declares each

    def rewritten(code: str, uses: set[str]) -> str:
        def replacement(word: re.Match[str]) -> str:
            name, is_assigned = word.groups()
            if name in constants:
                return f"({constants[name]})"
            if name in variables or (name in functions and not is_assigned):
                uses.add(name)
            return f"shared[{numbers[name]}]" if name in functions and not is_assigned else word[0]

        return _NAME.sub(replacement, code)

    for names, values in _LOCAL.findall(text):
        values = rewritten(values, set())
        if names.isupper():
            constants |= zip(names.split(", "), values.split(", "), strict=True)
        else:
            variables |= dict.fromkeys(names.split(", "), f"local {names} = {values or 'nil'}")
    uses: dict[str, set[str]] = {name: set() for name in functions}
    functions = {name: rewritten(code, uses[name]) for name, code in functions.items()}

    def script(name: str) -> Script:
        reached = [f"script.{name}"]
        for each in reached:
            reached += sorted(uses.get(each, set()).difference(reached))
        used = [(numbers[each], functions[each]) for each in reached[1:] if each in functions]
        definitions = [
            *dict.fromkeys(variables[each] for each in reached if each in variables),
            _ON_FIRST_USE.format(room="nil," * len(functions), choice=_choice(sorted(used))),
        ]
        body = functions[reached[0]].removeprefix("()").removesuffix("end")
        before, _, after = body.rpartition(_DEFINITIONS_HERE)
        source = "\n".join([f"#!lua{_FLAGS.get(name, _USUAL_FLAGS)}", before, *definitions, after]).encode()
        return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())

    names = [name.removeprefix("script.") for name in functions if name.startswith("script.")]
    return {name: script(name) for name in names}


def _choice(functions: list[tuple[int, str]]) -> str:
    """A binary search for the function with a number."""
    if len(functions) < 2:
        return "".join(f"defined = function{code}" for _, code in functions)
    half = len(functions) // 2
    below, above = _choice(functions[:half]), _choice(functions[half:])
    return f"if number < {functions[half][0]} then {below}\nelse {above} end"


def _codec(kind: str, fields: str) -> str:
    """Functions for a record, written out so that its table is built at its full size."""
    paths: list[str] = []
    template, within, tables = "", "", 0
    for word in re.findall(r"\w+|[{}]", fields):
        if word == "{":
            template, within = template + "{", f"[{(tables := tables + 1)}]"
        elif word == "}":
            template, within = template + "}, ", ""
        else:
            template += f"{word} = _{len(paths)}, "
            paths.append(f"_table{within}.{word} or false")
    last = len(paths) - 1
    return f"""
function decode_{kind}(text)
  local _, {", ".join(f"_{index}" for index in range(last + 2))} = pcall(cmsgpack.unpack, text)
  if _{last} == nil or _{last + 1} ~= nil then
    damaged('a record cannot be read: {kind}')
  end
  return {{{template}}}
end
function encode_{kind}(_table)
  return cmsgpack.pack({", ".join(paths)})
end"""


def _files(folder: Traversable) -> Iterator[tuple[str, str]]:
    for file in sorted(folder.iterdir(), key=lambda file: file.name):
        if file.is_dir():
            yield from _files(file)
        elif file.name.endswith(".lua"):
            yield file.name, file.read_text(encoding="utf-8")


FILES: Final = dict(_files(_FOLDER))
SCRIPTS: Final = linked("\n".join(FILES.values()))
