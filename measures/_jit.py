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
