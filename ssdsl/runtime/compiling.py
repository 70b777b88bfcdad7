"""The decorator that turns a function of arrays into a compiled kernel, cached on disk."""

from __future__ import annotations

import functools
import inspect
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "ssdsl: compiling numerical kernels; this takes some seconds and is saved for later runs"

_kernels: set[Any] = set()


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Use as `@kernel`, or with further options of `numba.njit` as `@kernel(inline="always")`.

    Compilation waits for the first call. Division by zero gives inf or NaN, as in numpy.
    """
    if function is None:
        return functools.partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    # numba's cache watches only the function's own file, but it files the code under this name.
    function.__qualname__ += _imported_digest(function.__globals__)
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No directory can be written, neither beside the package nor in the user's cache.
        compiled = numba.njit(**options)(function)
    if type(getattr(compiled, "_cache", None)) is FunctionCache and hasattr(FunctionCache, "_load_overload"):
        compiled._cache.__class__ = _Cache
    _kernels.add(compiled)
    return compiled


def routine(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references."""
    return kernel(_nrt=False)(function)


def step(function: Function) -> Function:
    """A routine that only other kernels call."""
    return kernel(_nrt=False, no_cpython_wrapper=True)(function)


def inlined(function: Function) -> Function:
    """A step in an inner loop, where passing the arguments would cost more than the work."""
    return kernel(_nrt=False, no_cpython_wrapper=True, forceinline=True)(function)


def pasted(function: Function) -> Function:
    """A long step with one caller. Pasted into it, it is optimised once instead of twice."""
    return kernel(_nrt=False, inline="always")(function)


def _imported_digest(namespace: dict[str, Any]) -> str:
    """A checksum of the other files whose kernels and intrinsics a module has imported by name."""
    imported = [inspect.unwrap(value) for value in namespace.values() if type(value).__module__.startswith("numba.")]
    parts = {
        f"{other.__qualname__}{_checksum(other.__code__.co_filename)}"
        for other in imported
        if inspect.isfunction(other) and other.__globals__ is not namespace
    }
    return f"_{zlib.crc32(' '.join(sorted(parts)).encode()):08x}" if parts else ""


@functools.cache
def _checksum(path: str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:  # An archive's contents do not change.
        return 0


class _Cache(FunctionCache):
    """numba readies its whole compiler before it loads from the cache, which takes a fifth of a short process."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except OSError:  # Another process is writing the file, or it is not ours to read.
            return None


class _Announcer(event.Listener):
    """numba raises its event only when the cache has missed."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        if not self.announced and compilation.data["dispatcher"] in _kernels:
            self.announced = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
