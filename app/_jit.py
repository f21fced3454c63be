"""How kernels are compiled, and kept on disk."""

import hashlib
import importlib.util
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import njit

from synchroscope._numba_support import check_numba

check_numba()

F = TypeVar("F", bound=Callable[..., object])

as_int = cast(Callable[[Any], int], np.int64)
"""Any integer as 64 bits, so that a kernel's part is compiled once. numba's `int` keeps a narrower type."""

_IMPORT = re.compile(rb"^from (synchroscope[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(**options: object) -> Callable[[F], F]:
    """`njit` that frees the GIL and caches on disk wherever some folder is writable."""

    def compile_(function: F) -> F:
        usual = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        compiled = njit(**usual | options)(function)
        with suppress(RuntimeError):  # Read-only install and home: compile on each start.
            compiled._cache = _SourceKeyedCache(function)
        return cast(F, compiled)

    return compile_


def inline(**options: object) -> Callable[[F], F]:
    """A part of a kernel. It cannot allocate, so numba counts no references when arrays are passed to it."""
    lean = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options = {"error_model": "numpy", "pipeline_class": _PartCompiler, **lean, **options}
    return cast(Callable[[F], F], njit(**options))


def entry_point(function: F, *example: object) -> F:
    """The kernel, compiled for arguments like these. It does not check the types of the arrays it gets.

    That skips numba's choice among signatures, which can take longer than the kernel runs.
    """
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, example))))


class _PartLibrary(numba.core.codegen.JITCodeLibrary):  # type: ignore[misc]
    """The code of a part, left as IR for the kernel that calls it.

    numba's own library would optimise it and make machine code of it, with all that it calls, again at each
    level of nesting. Nothing ever runs that code, and it takes most of the time of a compilation.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Without machine code there is no variable in which to set a Python environment."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _PartCompiler(numba.core.compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _SourceKeyedCache(numba.core.caching.FunctionCache):  # type: ignore[misc]
    """A cache that notices edits to what a kernel inlines. numba's own looks at the kernel's file alone.

    The key is in the file names, since numba unpickles an index, and with it types that may have been
    renamed, before it asks whether that is stale.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        key = _source_key(function.__module__)
        self._kernel_name = self._impl.filename_base.partition("-")[0]
        self._key_part = f".{key}."
        self._cache_file = numba.core.caching.IndexDataCacheFile(
            self._cache_path, f"{self._impl.filename_base}.{key}", key
        )

    def load_overload(self, signature: Any, target: Any) -> Any:
        """numba's own first imports all that a compilation could need, which takes longer than the rest."""
        numba.core.runtime.rtsys.initialize(target)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        super().save_overload(signature, compiled)
        for file in Path(self._cache_path).glob(f"{self._kernel_name}-*.nb[ic]"):
            if self._key_part not in file.name:
                with suppress(OSError):
                    file.unlink()


@cache
def _source_key(module: str) -> str:
    """A checksum of a module's source, and of all in this package that it imports, however indirectly."""
    reached, pending = set(), [module]
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            pending += _imports(name)
    return hashlib.sha256(b"".join(_source(name) for name in sorted(reached))).hexdigest()[:16]


@cache
def _imports(module: str) -> list[str]:
    """A name that is imported from a package may be a module of that package."""
    found = []
    for home, names in _IMPORT.findall(_source(module)):
        found.append(home := home.decode())
        if (spec := importlib.util.find_spec(home)) and spec.submodule_search_locations:
            found += [f"{home}.{name}" for name in re.findall(r"\w+", names.decode())]
    return found


@cache
def _source(module: str) -> bytes:
    spec = importlib.util.find_spec(module)
    return Path(spec.origin).read_bytes() if spec and spec.has_location and spec.origin else b""
