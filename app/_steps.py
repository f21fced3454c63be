"""Kernels that another calls by their address, so that it is compiled without them."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from synchroscope._jit import kernel
from synchroscope._reference import Reference, ReferenceType

_Signature = tuple[type, type, type | None]
"""The types of `a`, of `b` and of the result, which is an int or None."""
_TYPES: dict[type | None, Any] = {float: types.float64, int: types.int64, None: types.void}

step = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False)
"""For `function(memory, a, b)`, where `memory` is passed by reference, and `a` and `b` are numbers."""


def address_of(function: Any, memory: Reference, signature: _Signature) -> int:
    """Compiles a step, or loads it from the cache."""
    return _address_of(function, memory._numba_type_, signature)


@cache
def _address_of(function: Any, memory: ReferenceType, kinds: _Signature) -> int:
    a, b, result = (_TYPES[own] for own in kinds)
    signature = result(memory, a, b)
    function.compile(signature)
    compiled = function.overloads[signature.args]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def _emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    function, memory, a, b = values
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.IntType(64), [pointer, a.type, b.type])
    return builder.call(
        builder.inttoptr(function, kind.as_pointer()), [builder.inttoptr(memory, pointer), a, b]
    )


call = intrinsic(lambda _, function, memory, a, b: (types.int64(types.int64, types.int64, a, b), _emit_call))
"""`call(address, memory's address, a, b)`. Nothing checks that `a` and `b` have the step's types.

For a step that returns None, numba returns a pointer, which means nothing.
"""
