"""How the kernel calls the optional stages: through a table of addresses, so it is compiled without them."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from synchroscope._jit import inline, kernel
from synchroscope._reference import ReferenceType
from synchroscope.detectors._kernel.state import DetectorState

stage = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False)
"""Makes a stage of `function(memory, start, end)`, which does its work on the samples from `start` to `end`.

`memory` is the `DetectorState`, or a NamedTuple of the stage's own.
"""


@cache
def address_of(function: Any, memory: ReferenceType) -> int:
    """Compiles a stage, or loads it from the cache."""
    signature = types.void(memory, types.int64, types.int64)
    function.compile(signature)
    compiled = function.overloads[signature.args]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def _emit_call(context: Any, builder: Any, signature: Any, values: Any) -> None:
    """numba gives a C function that returns None the type of one that returns a pointer."""
    function, memory, start, end = values
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(pointer, [pointer, start.type, end.type])
    builder.call(
        builder.inttoptr(function, kind.as_pointer()), [builder.inttoptr(memory, pointer), start, end]
    )


_call = intrinsic(lambda _, function, memory, start, end: (types.void(*[types.int64] * 4), _emit_call))


@inline()
def run_stage(s: DetectorState, place: int, start: int, end: int) -> None:
    """Unless none is installed in that `Place`."""
    function, memory = s.stages[place, 0], s.stages[place, 1]
    if function:
        _call(function, memory, start, end)
