"""How this package's kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., object])


def kernel(**options: object) -> Callable[[F], F]:
    """`njit` that frees the GIL and caches on disk wherever some folder is writable."""

    def compile_(function: F) -> F:
        compiled = njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        with suppress(RuntimeError):  # Read-only install and home: compile on each start.
            compiled.enable_caching()
        return cast(F, compiled)

    return compile_


def inline(**options: object) -> Callable[[F], F]:
    """A part of a kernel. It cannot allocate, so numba counts no references when arrays are passed to it."""
    lean = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Callable[[F], F], njit(**{"error_model": "numpy", **lean, **options}))
