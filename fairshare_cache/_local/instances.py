"""Keying a method's calls by instance, without keeping the instance alive."""

import functools
import weakref
from collections.abc import Hashable
from typing import Any

from .._core.backend import Code, has_value_identity
from .._core.keys import settled
from .removal import clear_instance
from .scope import Scope, Token
from .store import Store


class Instances:
    def __init__(self, store: Store, function: Scope, title: str) -> None:
        self._store = store
        self._function = function
        self._title = title
        self._tokens: dict[int, Token] = {}
        self._references: dict[Token, weakref.ref[Any]] = {}
        self._erasers: dict[Token, weakref.ref[Any]] = {}
        self.scopes: dict[Hashable, Scope] = {}

    def code(self) -> Code:
        """How a wrapper finds what stands for an instance in a key. A known one costs no Python call."""
        values = {"tokens": self._tokens, "id": id, "identify": self._identify}
        return "$tokens.get($id({0})) or $identify({0})", values

    def alive(self) -> list[Any]:
        instances = [reference() for reference in list(self._references.values())]
        return [instance for instance in instances if instance is not None]

    def _identify(self, instance: Any) -> Hashable:
        if instance.__class__ is not type(instance):  # a proxy, as in `Class.method(current_user)`
            instance = settled(instance)
            if (known := self._tokens.get(id(instance))) is not None:
                return known
        if has_value_identity(instance):
            return instance  # type: ignore[no-any-return]
        token = Token()
        try:
            reference = weakref.ref(instance, functools.partial(self._forget, token))
        except TypeError:
            raise TypeError(
                f"{self._title} cannot be cached on a {type(instance).__name__} without keeping it alive. "
                "Add '__weakref__' to its __slots__, define __eq__ and __hash__, or use key= or ignore="
            ) from None
        self.scopes[token] = Scope(token, parent=self._function)
        self._references[token] = reference
        # A newcomer at this address must never find the token. This callback is called first, and runs
        # no Python code, so no signal can stop it.
        self._erasers[token] = weakref.ref(instance, functools.partial(self._tokens.pop, id(instance)))
        winner = self._tokens.setdefault(id(instance), token)
        if winner is not token:
            del self.scopes[token], self._references[token], self._erasers[token]
        return winner

    def _forget(self, token: Token, _: object) -> None:
        del self._erasers[token], self._references[token]
        scope = self.scopes.pop(token)
        if scope.members:
            self._store.run_without_blocking(functools.partial(clear_instance, self._store, scope))
