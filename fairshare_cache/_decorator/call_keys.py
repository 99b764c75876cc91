"""From a call to its key: `(tenant, [function], arguments...)`, following `tenant`, `ignore` and `key`."""

import contextlib
import functools
import inspect
import operator
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import Parameter
from typing import Any, Final

from .._core.backend import MAKE_HASHABLE, Code, Key, UnstableKeyError
from .._core.errors import TenantError
from .._core.mapping import UNSET
from .._core.subclasses import UnkeyableError, warn_once
from .._core.tags import checked_tags
from .._core.tenancy import SHARED, tenant_of_key
from .batches import BatchParameter
from .keys import Frozen, KeyFreezer, keyword_types, sorted_items, types_of
from .portability import deeply_nested, holder_of, unstable_argument
from .source import POSITIONAL, Source, as_tuple, stars
from .target import ANY_ARGUMENTS, Target, parameters_of

_UNDECLARED: Final = Frozen("undeclared", None)

# A batch's keys are made one item at a time, with that item in the place of the list.
_EACH_ITEM: Final = """\
{tenant_lines}\
    $found, $missing, $items_by_key = $distinct({name}), [], {{}}
    for $item in $found:
        {name} = $item
{item_lines}\
    return $found, $missing
"""
_REFUSE_SAME_KEY: Final = """\
    if $items_by_key.setdefault($key, $item) is not $item and $key[0] is not None:
        raise $same_key($items_by_key[$key], $item)
"""
_OR_SKIP_ITEM: Final = """\
    try:
{lines}\
    except $UnkeyableError:
        continue
    $missing.append(($item, $key))
"""


@dataclass(frozen=True)
class Fixed:
    """A tenant that is the same for every call, as opposed to the name of a parameter."""

    tenant: Hashable


@dataclass(frozen=True)
class KeyOptions:
    tenant: str | ContextVar[Any] | Callable[..., object] | Fixed | None
    tenant_of: Callable[[Any], object] | None
    ignore: tuple[str, ...]
    key: Callable[..., object] | None
    typed: bool
    tags: tuple[str, ...] | Callable[..., object]
    batch: str | None


class CallKeys:
    """Knows the key of each call to one function.

    `token` is put after the tenant, unless it is None. `identify` is given if the first argument is an
    instance: it is source in which `{0}` is that argument, and the values that the source names.
    """

    def __init__(
        self,
        target: Target,
        options: KeyOptions,
        token: Hashable,
        identify: Code | None,
    ) -> None:
        self.target = target
        self.ignored = options.ignore
        self.batch = None if options.batch is None else BatchParameter(target, options.batch)
        parameters = target.parameters
        if not target.signature_is_exact:  # another decorator may be the one that supplies a keyword argument
            parameters = [
                _optional(each) if each.kind is Parameter.KEYWORD_ONLY else each for each in parameters
            ]
        declared = _KeyRecipe(target.title, parameters, options, token, identify, self.batch)
        self.tenant_source = declared.tenant_source
        self._declared = declared
        self._has_custom_key = options.key is not None
        self._warned: set[str] = set()
        self._undeclared = None
        if not (
            target.signature_is_exact or options.ignore or options.batch or isinstance(options.tenant, str)
        ):
            receiver = [Parameter("self", Parameter.POSITIONAL_ONLY)] if identify else []
            self._undeclared = _KeyRecipe(target.title, [*receiver, *ANY_ARGUMENTS], options, token, identify)
            self._accepts = declared.source.define("    pass\n")

    def key_of(self, /, *args: Any, **kwargs: Any) -> Key:
        """Return the hashable key of a call."""
        if self._undeclared is None or self._is_declared(args, kwargs):
            return self._declared.key_of(*args, **kwargs)
        return *self._undeclared.key_of(*args, **kwargs), _UNDECLARED

    def tags_of(self, /, *args: Any, **kwargs: Any) -> tuple[str, ...]:
        if self._undeclared is None or self._is_declared(args, kwargs):
            return self._declared.tags_of(*args, **kwargs)
        return self._undeclared.tags_of(*args, **kwargs)

    def wrapper_source(self) -> tuple[Source, str, str]:
        """Return a wrapper's source with `$freeze` provided, lines that set `$key`, and the tags."""
        if self.target.signature_is_exact:
            return self._declared.source, self._declared.lines, self._declared.tags
        source = Source(ANY_ARGUMENTS, self.target.title)
        source.provide(key_of=self.key_of, tags_of=self.tags_of, freeze=tuple)
        tags = "()" if self._declared.tags == "()" else "$tags_of(*args, **kwargs)"
        return source, "    $key = $key_of(*args, **kwargs)\n", tags

    def keys_of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[Any, Key]:
        """The key of each item of a batch that has one, or else the call's, under None."""
        if self.batch is None:
            return {None: self.key_of(*args, **kwargs)}
        args, kwargs = self.batch.listed(args, kwargs)
        return dict(self._declared.keys_of_items(*args, **kwargs)[1])

    def batch_look_up(self, hit: Code) -> Callable[..., Any]:
        """A function of the call. It returns the hits by item, and each other item with its key and tags."""
        return self._declared.look_up_items(hit)

    def with_ignored(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """The keywords, with a stand-in for each ignored argument that was left out and is not needed."""
        unused = [name for name in self.ignored if not self._declared.tenant_needs(name)]
        later = [each for each in self.target.parameters if each.kind in POSITIONAL][len(args) :]
        later += [each for each in self.target.parameters if each.kind is Parameter.KEYWORD_ONLY]
        by_name = [each.name for each in later if each.kind is not Parameter.POSITIONAL_ONLY]
        return dict.fromkeys([name for name in by_name if name in unused]) | kwargs

    def check_tenant(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        with contextlib.suppress(UnkeyableError, RecursionError):
            if any(key[0] is None for key in self.keys_of(args, kwargs).values()):
                raise self.no_tenant()

    def why_unkeyable(self, error: Exception, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        """Raise the error again if it is a `RecursionError` that no argument accounts for."""
        parameters = self.target.parameters
        names = [each.name for each in parameters if each.kind in POSITIONAL][: len(args)]
        names += [f"*{each.name}" for each in parameters if each.kind is Parameter.VAR_POSITIONAL] * len(args)
        named = [*zip(names, args, strict=False), *kwargs.items()]
        given = [(repr(name), each) for name, each in named if name.lstrip("*") not in self.ignored]
        if isinstance(error, UnkeyableError):
            part, cause = error.part, str(error)
        else:
            part, cause = deeply_nested(each for _, each in given), "it is nested too deeply"
            if part is UNSET:
                raise error
        return f"{self.target.title} cannot be cached on {holder_of(part, given)}: {cause}"

    def warn_uncached(self, error: Exception, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        warn_once(
            self._warned,
            f"{self.why_unkeyable(error, args, kwargs)}. Such calls run uncached. "
            "Pass plain values, or give a key= that picks out what matters",
        )

    def no_tenant(self) -> TenantError:
        return TenantError(f"no tenant for this call to {self.target.title}: {self.tenant_source} is None")

    def unstable(self, key: Key, error: UnstableKeyError) -> TypeError:
        """Name the argument that holds what another process would not understand."""
        if isinstance(error, UnkeyableError):
            return error
        if self._has_custom_key:
            return TypeError(f"{self.target.title} cannot be cached on what key= returned: {error}")
        labels = [] if key[-1] is _UNDECLARED else self._declared.labels
        return unstable_argument(self.target.title, zip(labels, key[1:], strict=False), error)

    def _is_declared(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        try:
            self._accepts(*args, **kwargs)
        except TypeError:
            return False
        return True


class _KeyRecipe:
    """The source that makes a key from one list of parameters."""

    def __init__(
        self,
        title: str,
        parameters: list[Parameter],
        options: KeyOptions,
        token: Hashable,
        identify: Code | None,
        batch: BatchParameter | None = None,
    ) -> None:
        self._batch = batch
        self._has_custom_key = options.key is not None
        self.source = Source(parameters, title)
        self.title = title
        self.lines = ""
        self.tenant_source = "the tenant"
        self._parts: list[tuple[str, str, object]] = []  # expression, label, default
        self.source.provide(types_of=types_of, keyword_types=keyword_types, sorted_items=sorted_items)

        if token is not None:
            self.source.provide(function=token)
            self._parts.append(("$function", "", None))
        if options.key is not None:
            self._add_custom_key(options.key, options.typed)
        else:
            self._add_parameters(options, identify)
        custom_key_lines, self.lines = self.lines, ""
        self._tenant_expression = self._tenant(options)
        self._tenant_lines = self.lines
        key_line = f"    $key = {as_tuple([self._tenant_expression, *(part[0] for part in self._parts)])}\n"
        self._item_lines = custom_key_lines + key_line
        self.lines = custom_key_lines + self._tenant_lines + key_line
        if batch is not None:
            self._check_batch(
                batch.name, options, is_receiver=identify is not None and parameters[0].name == batch.name
            )
            self.source.provide(
                distinct=batch.distinct, same_key=batch.same_key, UnkeyableError=UnkeyableError
            )
        self.labels, defaults = [part[1] for part in self._parts], [part[2] for part in self._parts]
        self.source.provide(
            freeze=KeyFreezer(title, self.labels, defaults, options.typed), hash=hash, TypeError=TypeError
        )
        self.key_of: Callable[..., Key] = self.source.define(f"{self.lines}{MAKE_HASHABLE}    return $key\n")
        self.tags = self._tags(options.tags)

    @functools.cached_property
    def tags_of(self) -> Callable[..., tuple[str, ...]]:
        return self.source.define(f"    return {self.tags}\n")

    @functools.cached_property
    def keys_of_items(self) -> Callable[..., Any]:
        return self._for_each_item(_OR_SKIP_ITEM.format(lines=_indented(self._item_lines + MAKE_HASHABLE)))

    def look_up_items(self, hit: Code) -> Callable[..., Any]:
        self.source.provide(**hit[1])
        check = MAKE_HASHABLE + _REFUSE_SAME_KEY if self._has_custom_key else ""
        lines = re.sub(r"(?m)^( +)return (.+)$", r"\1$found[$item] = \2\n\1continue", hit[0])
        return self._for_each_item(
            f"{self._item_lines}{check}{lines}    $missing.append(($item, $key, {self.tags}))\n"
        )

    def tenant_needs(self, name: str) -> bool:
        return _mentions(self._tenant_lines + self._tenant_expression, name)

    def _for_each_item(self, lines: str) -> Callable[..., Any]:
        assert self._batch is not None
        text = _EACH_ITEM.format(
            tenant_lines=self._tenant_lines, name=self._batch.name, item_lines=_indented(lines)
        )
        return self.source.define(text)

    def _check_batch(self, name: str, options: KeyOptions, is_receiver: bool) -> None:
        if name in options.ignore:
            problem = "cannot be ignored"
        elif isinstance(options.tenant, str) and options.tenant.partition(".")[0] == name:
            problem = "cannot be the tenant"
        elif is_receiver:
            problem = "cannot be the method's instance"
        elif options.key is not None and not _mentions(self._arguments_for(options.key, "key"), name):
            problem = "must be a parameter of the function given as key="
        else:
            return
        raise TypeError(f"each item of batch={name!r} has its own entry, so {name!r} {problem}")

    def _tags(self, tags: tuple[str, ...] | Callable[..., object]) -> str:
        """Return an expression for the call's tags."""
        self.source.provide(tags=tags, checked_tags=checked_tags)
        if callable(tags):
            return f"$checked_tags($tags({self._arguments_for(tags, 'tags')}))"
        return "$tags" if tags else "()"

    def _add_custom_key(self, key: Callable[..., object], typed: bool) -> None:
        self.source.provide(make_key=key)
        self.lines += f"    $custom = $make_key({self._arguments_for(key, 'key')})\n"
        self._parts.append(("$custom", "that key= returned", Parameter.empty))
        if typed:
            self._parts.append(("$custom.__class__", "", None))

    def _add_parameters(self, options: KeyOptions, identify: Code | None) -> None:
        names = [each.name for each in self.source.parameters]
        for name in options.ignore:
            if name not in names:
                raise TypeError(f"ignore names {name!r}, but {self._has_parameters()}")
        types = []
        for index, each in enumerate(self.source.parameters):
            name = each.name
            if name in options.ignore:
                continue
            if index == 0 and identify is not None and name != options.tenant:
                self.source.provide(**identify[1])
                self._parts.append((identify[0].format(name), repr(name), None))
            elif stars(each):
                many = each.kind is Parameter.VAR_POSITIONAL
                self._parts.append((name if many else f"$sorted_items({name})", stars(each) + name, None))
                types.append(f"$types_of({name})" if many else f"$keyword_types({name})")
            else:
                if name != options.tenant:
                    self._parts.append((name, repr(name), each.default))
                types.append(f"{name}.__class__")
        if options.typed:
            self._parts += [(expression, "", None) for expression in types]

    def _tenant(self, options: KeyOptions) -> str:
        """Return an expression for the tenant, adding any lines that it needs."""
        tenant = options.tenant
        if options.tenant_of is not None:
            self.tenant_source = "the result of tenant_of"
            self.source.provide(tenant_of_key=tenant_of_key, tenant_of=options.tenant_of)
            named = [each.name for each in self.source.parameters if each.kind is Parameter.KEYWORD_ONLY]
            key = "$custom" if options.key else as_tuple(self.source.positional() + named)
            return f"$tenant_of_key({key}, $tenant_of)"
        if tenant is None or isinstance(tenant, Fixed):
            self.source.provide(tenant=SHARED if tenant is None else tenant.tenant)
            return "$tenant"
        if isinstance(tenant, ContextVar):
            self.tenant_source = f"the context variable {tenant.name!r}"
            self.source.provide(variable=tenant)
            return self._guarded("$variable.get()", LookupError)
        if isinstance(tenant, str):
            self.tenant_source = repr(tenant)
            name, dot, path = tenant.partition(".")
            if not any(each.name == name and not stars(each) for each in self.source.parameters):
                raise TypeError(
                    f"tenant={tenant!r} must name a parameter, but {self._has_parameters()}. "
                    f"A fixed tenant is written cache=cache.for_tenant({tenant!r})"
                )
            if not dot:
                return name
            if not all(step.isidentifier() for step in path.split(".")):
                raise TypeError(f"tenant={tenant!r} is not a dotted path of attribute names")
            self.source.provide(follow_path=operator.attrgetter(path))
            return self._guarded(f"$follow_path({name})", AttributeError)
        self.tenant_source = "the result of the tenant function"
        self.source.provide(find_tenant=tenant)
        arguments = self._arguments_for(tenant, "tenant") if _needs_arguments(tenant) else ""
        return self._guarded(f"$find_tenant({arguments})", LookupError)

    def _guarded(self, expression: str, missing: type[Exception]) -> str:
        prefix = f"no tenant for this call to {self.title}: {self.tenant_source}"

        def no_tenant(error: Exception) -> TenantError:
            return TenantError(
                f"{prefix} is not set" + ("" if type(error) is LookupError else f" ({error!r})")
            )

        self.source.provide(Missing=missing, no_tenant=no_tenant)
        self.lines += (
            "    try:\n"
            f"        $tenant = {expression}\n"
            "    except $Missing as $error:\n"
            "        raise $no_tenant($error) from $error\n"
        )
        return "$tenant"

    def _arguments_for(self, function: Callable[..., object], option: str) -> str:
        """Pass the call's arguments to a user's function: by position if it can take them so, or by name."""
        positional, keywords = self.source.positional(), self.source.keywords()
        accepted = parameters_of(function)
        if accepted is None:
            return ", ".join(positional + keywords)
        named = [each.name for each in self.source.parameters if not stars(each)]
        wanted = [each.name for each in accepted if each.name in named and not stars(each)]
        choices = [(positional, keywords)]
        if not any(word.startswith("*") for word in positional):
            choices += [
                (positional[:count], _by_name(positional[count:]) + keywords)
                for count in reversed(range(len(positional)))
            ]
        choices.append(([], _by_name(wanted)))
        for by_position, by_name in choices:
            if _can_take(accepted, by_position, by_name):
                return ", ".join(by_position + by_name)
        raise TypeError(
            f"the function given as {option}= cannot take the call's arguments: {self._has_parameters()}"
        )

    def _has_parameters(self) -> str:
        listed = ", ".join(stars(each) + each.name for each in self.source.parameters)
        return f"the parameters of {self.title} are ({listed})"


def _indented(lines: str) -> str:
    return textwrap.indent(lines, "    ")


def _mentions(text: str, name: str) -> bool:
    return re.search(rf"(?<![$\w.]){name}\b", text) is not None


def _optional(parameter: Parameter) -> Parameter:
    return (
        parameter.replace(default=Frozen("absent", None))
        if parameter.default is Parameter.empty
        else parameter
    )


def _by_name(names: Iterable[str]) -> list[str]:
    return [f"{name}={name}" for name in names]


def _can_take(accepted: list[Parameter], by_position: list[str], by_name: list[str]) -> bool:
    signature = inspect.Signature(accepted)
    # What `*args` and `**kwargs` will hold is unknown, so they may be what fills the rest.
    bind = signature.bind_partial if any(word[0] == "*" for word in by_position + by_name) else signature.bind
    try:
        bind(
            *[word for word in by_position if word[0] != "*"],
            **{word.partition("=")[0]: None for word in by_name if word[0] != "*"},
        )
    except TypeError:
        return False
    return True


def _needs_arguments(function: Callable[..., object]) -> bool:
    if isinstance(function, operator.attrgetter | operator.itemgetter | operator.methodcaller):
        return True
    return any(
        each.kind is Parameter.VAR_POSITIONAL
        or (each.default is Parameter.empty and each.kind in (*POSITIONAL, Parameter.KEYWORD_ONLY))
        for each in parameters_of(function) or ()
    )
