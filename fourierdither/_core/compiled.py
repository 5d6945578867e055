"""The one way in which loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function at its first call, without the interpreter's lock, and keep it on disk.

    numba keeps it beside the module, or else in the user's cache folder. Where neither can be
    written, each process compiles it again.
    """
    return _compile(function)


def kernel(function: Function) -> Function:
    """Like `compiled`, for a function that makes no new array.

    It does not count references to the arrays that it is given. In an inner loop that passes
    many arrays on, the counting would cost ten times the work.
    """
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Like `kernel`, for a few lines that are to become part of their compiled caller."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def vector_lanes() -> int:
    """Return how many single-precision numbers fill a register of the processor compiled for.

    With ``NUMBA_CPU_NAME=generic`` that is not this machine's, and machines share the code.
    """
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        from llvmlite import binding

        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = binding.get_host_cpu_features().flatten()
    return 16 if "+avx512f" in str(features).split(",") else 8


def _compile(function: Function, **tuning: bool) -> Function:
    tuning = {name: on for name, on in (tuning | {"no_cfunc_wrapper": True}).items() if _has(name)}
    jit = partial(numba.njit, nogil=True, error_model="numpy", **tuning)
    dispatcher = jit(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function if "forceinline" in tuning else _unwarned(function)
    # If no folder can be written, or numba's private parts have changed, nothing is kept.
    with suppress(Exception):
        from .code_cache import SafeCache

        dispatcher._cache = SafeCache(function)  # noqa: SLF001
    return cast(Function, dispatcher)


def _unwarned(function: Function) -> Function:
    """Keep plain Python as quiet about overflows and divisions by zero as machine code is."""

    @wraps(function)
    def call(*arguments: object, **keywords: object) -> object:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(Function, call)


@cache
def _has(option: str) -> bool:
    """Tell whether numba still has one of its undocumented options, which only add speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)
