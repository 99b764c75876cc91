"""Generating functions with another function's own parameters, as `dataclasses` generates `__init__`.

That spares a call `*args` and `**kwargs`, and Python itself makes all spellings of a call one.
Only parameter names go into the source. Defaults and all else go through its namespace.
"""

import functools
import itertools
import linecache
import re
from collections.abc import Callable, Iterable
from inspect import Parameter
from types import CodeType
from typing import Any

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)

_serials = itertools.count(1)


class Source:
    """In the text given to `define`, `$name` is a provided value or a local, safe from any parameter."""

    def __init__(self, parameters: Iterable[Parameter], title: str) -> None:
        self.parameters = list(parameters)
        self.title = title
        self._values: dict[str, Any] = {}

    def provide(self, **values: Any) -> None:
        self._values.update(values)

    def positional(self) -> list[str]:
        """The arguments that pass the call on by position."""
        return [each.name for each in self.parameters if each.kind in POSITIONAL] + [
            f"*{each.name}" for each in self.parameters if each.kind is Parameter.VAR_POSITIONAL
        ]

    def keywords(self, form: str = "{0}={0}") -> list[str]:
        """The arguments that pass the rest of the call on by name."""
        return [form.format(each.name) for each in self.parameters if each.kind is Parameter.KEYWORD_ONLY] + [
            f"**{each.name}" for each in self.parameters if each.kind is Parameter.VAR_KEYWORD
        ]

    def arguments(self) -> str:
        """The arguments that pass the whole call on."""
        return ", ".join(self.positional() + self.keywords())

    def packed(self) -> str:
        """The call's arguments as a tuple and a dict."""
        keywords = ", ".join(self.keywords("{0!r}: {0}"))
        return f"{as_tuple(self.positional())}, {{{keywords}}}"

    def define(self, body: str, *, is_async: bool = False) -> Callable[..., Any]:
        text = f"{'async ' if is_async else ''}def $cached({self._declaration()}):\n{body}"
        namespace = {self._unclashing(name): value for name, value in self._values.items()}
        namespace["__name__"] = __name__
        exec(_compile(re.sub(r"\$(\w+)", lambda match: self._unclashing(match[1]), text)), namespace)
        function: Callable[..., Any] = namespace.pop(self._unclashing("cached"))
        # A code object of its own: the interpreter specialises each, and tracebacks show its name.
        function.__name__ = self.title.rpartition(".")[2]
        function.__qualname__ = self.title
        function.__code__ = function.__code__.replace(co_name=function.__name__, co_qualname=self.title)
        return function

    def _unclashing(self, name: str) -> str:
        while any(each.name == name for each in self.parameters):
            name += "_"
        return name

    def _declaration(self) -> str:
        words: list[str] = []
        kinds = [each.kind for each in self.parameters]
        for index, each in enumerate(self.parameters):
            starts_keywords = each.kind is Parameter.KEYWORD_ONLY and kinds.index(each.kind) == index
            if starts_keywords and Parameter.VAR_POSITIONAL not in kinds:
                words.append("*")
            words.append(stars(each) + each.name)
            if each.default is not Parameter.empty:
                self._values[f"default{index}"] = each.default
                words[-1] += f"=$default{index}"
            if each.kind is Parameter.POSITIONAL_ONLY and each.kind not in kinds[index + 1 :]:
                words.append("/")
        return ", ".join(words)


def stars(parameter: Parameter) -> str:
    return {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}.get(parameter.kind.name, "")


def as_tuple(items: list[str]) -> str:
    return f"({', '.join(items)}{',' if len(items) == 1 else ''})"


@functools.cache
def _compile(text: str) -> CodeType:
    """Compile each distinct text once, and let tracebacks and debuggers show its lines."""
    filename = f"<reserved_cache wrapper {next(_serials)}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    return compile(text, filename, "exec")
