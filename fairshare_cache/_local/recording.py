"""Writes a cache's traffic as a trace: JSON Lines, one event a line, keys hashed."""

import contextlib
import hashlib
import importlib
import itertools
import json
import logging
import math
import numbers
import os
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from datetime import timedelta
from enum import Enum
from functools import partial
from pathlib import PurePath
from typing import Any

from .._core.errors import raise_unless_it_recurs

_HEADER = '{"format":"fairshare-cache-trace","version":2}\n'
_BATCH_LINES = 256
_MAX_WAITING_LINES = 65_536
_MAX_TENANT_LENGTH = 1_000
_MAX_REMEMBERED_KEYS = 1_024
# The fastest settings, because a caller of the cache does the work.
_COMPRESSORS = {
    ".gz": ("gzip", {"compresslevel": 1}),
    ".bz2": ("bz2", {"compresslevel": 1}),
    ".xz": ("lzma", {"preset": 0}),
}

_logger = logging.getLogger("fairshare_cache")


class Recorder:
    """Writes lookups, stores and removals to `path`, replacing any file there. Only opening can raise."""

    def __init__(self, path: str | os.PathLike[str], timer: Callable[[], Any] = time.monotonic) -> None:
        self._path = os.fsdecode(path)
        self._compress = _compressor(self._path)
        self._digest = _KeyHasher().digest
        self._timer = timer
        self._start = timer()
        self._pid = os.getpid()
        self._waiting = deque([_HEADER])
        self._lock = threading.RLock()
        self._writing = False
        self._accepting = True
        self._failures = itertools.count()
        self._written_of_batch = 0
        # Unbuffered, so that a forked child inherits nothing to flush.
        self._file = open(self._path, "wb", buffering=0, opener=_open_appending)
        self._flush(wait=True)

    def hit(self, tenant: Hashable, key: Hashable, size: float, deadline: Any = None) -> None:
        self._record("hit", tenant, key, size, deadline)

    def miss(self, tenant: Hashable, key: Hashable) -> None:
        self._record("miss", tenant, key)

    def store(self, tenant: Hashable, key: Hashable, size: float, deadline: Any = None) -> None:
        self._record("store", tenant, key, size, deadline)

    def remove(self, tenant: Hashable, key: Hashable) -> None:
        self._record("remove", tenant, key)

    def close(self) -> None:
        self._accepting = False
        # In a child, the lock may belong to a thread that no longer exists.
        if os.getpid() == self._pid:
            self._flush(wait=True)

    def _record(
        self, event: str, tenant: Hashable, key: Hashable, size: float | None = None, deadline: Any = None
    ) -> None:
        if not self._accepting or os.getpid() != self._pid:
            return
        try:
            line = self._line(event, tenant, key, size, deadline)
        except Exception as error:
            raise_unless_it_recurs(error, self._line, event, tenant, key, size, deadline)
            # The error's own text could quote the key.
            self._stop(f"a key, a size or the timer raised {type(error).__name__}")
            return
        self._waiting.append(line)
        if len(self._waiting) > _MAX_WAITING_LINES:
            self._stop("the disk does not keep up")
        elif len(self._waiting) >= _BATCH_LINES:
            self._flush(wait=False)

    def _line(self, event: str, tenant: Hashable, key: Hashable, size: float | None, deadline: Any) -> str:
        now = self._timer()
        line = (
            f'{{"event":"{event}","time":{_seconds(now - self._start)},'
            f'"tenant":{self._tenant_json(tenant)},"key":"{self._digest(key)}"'
        )
        if size is not None:
            line += f',"size":{size if type(size) is int else float(size)}'
        if deadline is not None:
            line += f',"ttl":{_seconds(deadline - now)}'
        return line + "}\n"

    def _tenant_json(self, tenant: Hashable) -> str:
        try:
            text = json.dumps(_portable(tenant))
            if len(text) <= _MAX_TENANT_LENGTH:
                return text
        except (TypeError, ValueError):
            pass
        try:
            description = repr(tenant)[:100]
        except Exception:
            description = type(tenant).__name__
        return json.dumps({"repr": description, "id": self._digest(tenant)})

    def _flush(self, *, wait: bool) -> None:
        try:
            if not self._lock.acquire(blocking=wait):
                return
            # A finalizer or signal handler may arrive in mid-write. Its lines wait their turn.
            if self._writing or self._file.closed:
                return
            self._writing = True
            try:
                self._write_waiting()
                if not self._accepting:
                    self._write_waiting()
                    self._file.close()
            except (OSError, ValueError, MemoryError) as error:
                self._abandon_file()
                self._stop(str(error))
            finally:
                self._writing = False
        finally:
            try:  # as in `Lock.is_free`
                self._lock.release()
            except RuntimeError:
                pass

    def _write_waiting(self) -> None:
        lines = [self._waiting.popleft() for _ in range(len(self._waiting))]
        if not lines:
            return
        batch = self._compress("".join(lines).encode("ascii"))
        self._written_of_batch = 0
        while self._written_of_batch < len(batch):
            self._written_of_batch += self._file.write(batch[self._written_of_batch :])
        self._written_of_batch = 0

    def _abandon_file(self) -> None:
        """Cut off the half-written batch, so that what came before it still reads."""
        self._waiting.clear()
        with contextlib.suppress(OSError, ValueError):
            self._file.truncate(os.fstat(self._file.fileno()).st_size - self._written_of_batch)
        with contextlib.suppress(OSError):
            self._file.close()

    def _stop(self, cause: str) -> None:
        self._accepting = False
        if next(self._failures) == 0:
            _logger.warning("The recording to %r has ended early: %s", self._path, cause)


def _seconds(span: Any) -> float:
    """A timer may give numbers or dates."""
    return round(span.total_seconds() if isinstance(span, timedelta) else float(span), 6)


def _open_appending(path: str, flags: int) -> int:
    """Workers that are given the same path then take turns, and do not write over each other."""
    return os.open(path, flags | os.O_APPEND, 0o666)


def _compressor(path: str) -> Callable[[bytes], bytes]:
    """Each batch becomes a complete stream, so the file is valid after every write."""
    suffix = PurePath(path).suffix.lower()
    if suffix not in _COMPRESSORS:
        return bytes
    module, options = _COMPRESSORS[suffix]
    return partial(importlib.import_module(module).compress, **options)


def _portable(tenant: object) -> object:
    """The JSON value from which a reader can rebuild an equal tenant."""
    if tenant is None or isinstance(tenant, str):
        return tenant
    if isinstance(tenant, int | numbers.Integral):
        return int(tenant)
    if isinstance(tenant, float) and math.isfinite(tenant):
        return int(tenant) if tenant.is_integer() else tenant
    if isinstance(tenant, tuple):
        return [_portable(part) for part in tenant]
    if isinstance(tenant, uuid.UUID):
        return {"uuid": str(tenant)}
    if isinstance(tenant, Enum) and repr(tenant) == "SHARED":
        return {"shared": True}
    raise TypeError


class _KeyHasher:
    """Digests that follow `==`. They start from `hash()`, and add what it fails to tell apart."""

    def __init__(self) -> None:
        # Never written down, so a guessed key cannot be checked against the file.
        self._secret = os.urandom(16)
        self._serials = itertools.count(1)
        self._instances: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
        self._first_with_hash: dict[int, Hashable] = {}
        self._colliding: dict[Hashable, int] = {}

    def digest(self, key: Hashable) -> str:
        return hashlib.blake2s(self._spell(key).encode(), key=self._secret, digest_size=8).hexdigest()

    def _spell(self, key: Any) -> str:
        kind: Any = type(key)
        if kind.__eq__ is tuple.__eq__:
            return f"({','.join(map(self._spell, key))})"
        if kind.__eq__ is frozenset.__eq__:
            return f"{{{','.join(sorted(map(self._spell, key)))}}}"
        code = hash(key)
        if kind.__eq__ is str.__eq__:
            return str(code) if key else "empty"
        if kind is int and key == code:
            return str(code)
        if key is None:
            return "none"
        if isinstance(key, bytes | memoryview):
            return f"bytes{code}"
        if isinstance(key, uuid.UUID):
            return f"uuid{key.hex}"
        if isinstance(key, numbers.Number):
            return _spell_number(key)
        if kind.__eq__ is object.__eq__:
            # Such a hash is an address, which a later object may take over.
            with contextlib.suppress(TypeError):
                return f"instance{self._instances.setdefault(key, next(self._serials))}"
        rank = self._rank_among_collisions(key, code)
        return f"{code}/{rank}" if rank else str(code)

    def _rank_among_collisions(self, key: Hashable, code: int) -> int:
        """0, unless an unequal key with the same hash was seen lately."""
        if key in self._colliding:
            return self._colliding[key]
        if len(self._first_with_hash) >= _MAX_REMEMBERED_KEYS:
            self._first_with_hash.clear()
        first = self._first_with_hash.setdefault(code, key)
        if first is key or first == key or len(self._colliding) >= _MAX_REMEMBERED_KEYS:
            return 0
        return self._colliding.setdefault(key, next(self._serials))


def _spell_number(number: Any) -> str:
    """One spelling for equal numbers, whatever their types."""
    if number == hash(number):
        return str(hash(number))
    if getattr(number, "imag", 0):
        return f"{_spell_number(number.real)}+{_spell_number(number.imag)}j"
    real = int(number) if isinstance(number, numbers.Integral) else getattr(number, "real", number)
    try:
        numerator, denominator = real.as_integer_ratio()
    except (AttributeError, OverflowError, ValueError):  # infinity and NaN have no ratio
        return f"number{hash(real)}"
    return f"{numerator:x}:{denominator:x}"
