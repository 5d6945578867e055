"""numba's cache of machine code, made safe. This module alone builds on numba's private classes.

numba bakes constants and called functions into the code, but knows it to be stale only if the
function's own file changes. It also stops at a damaged file, or runs what is in it.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching, serialize


class _Checksummed(caching.CompileResultCacheImpl):
    def reduce(self, result: object) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(result))
        return zlib.crc32(content), content

    def rebuild(self, context: object, stored: tuple[int, bytes]) -> object:
        checksum, content = stored
        if zlib.crc32(content) != checksum:
            raise ValueError("the machine code is damaged")
        return super().rebuild(context, pickle.loads(content))


class SafeCache(caching.FunctionCache):
    """Keeps a function's code under all that went into it. Any fault costs only a compilation."""

    _impl_class = _Checksummed

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function

    def _index_key(self, *arguments: object) -> object:
        parts = sorted(set(_ingredients(self._function, set())))
        return super()._index_key(*arguments), hashlib.sha256(b"\0".join(parts)).hexdigest()

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):  # such as a full disk
            super().save_overload(*arguments)


def _ingredients(function: Any, seen: set[object]) -> Iterator[bytes]:
    """Yield the source and the constants of a function, and of all in its package that it calls."""
    seen.add(function)
    yield _source_digest(function.__code__.co_filename)
    package = function.__module__.partition(".")[0]
    names = set(_names(function.__code__))
    scopes = [function.__globals__]
    modules = (function.__globals__.get(name) for name in names)
    scopes += [
        vars(m) for m in modules if isinstance(m, ModuleType) and _is_in(m.__name__, package)
    ]
    for name, value in ((n, scope[n]) for scope in scopes for n in names if n in scope):
        if hasattr(value, "py_func"):
            yield from () if value.py_func in seen else _ingredients(value.py_func, seen)
        elif callable(value) and _is_in(home := getattr(value, "__module__", ""), package):
            # An intrinsic writes its code in Python, from anything in its module.
            yield _source_digest(sys.modules[home].__file__)
            for item in vars(sys.modules[home]).items():
                yield _constant(*item) if item[0].isupper() else b""
        else:
            yield _constant(name, value)


def _is_in(module: str | None, package: str) -> bool:
    return str(module).partition(".")[0] == package


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _constant(name: str, value: object) -> bytes:
    if isinstance(value, tuple):
        return b",".join(_constant(name, item) for item in value)
    if isinstance(value, int | float | complex | np.generic | np.ndarray):
        return name.encode() + np.asarray(value).tobytes()
    return b""


@cache
def _source_digest(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()
