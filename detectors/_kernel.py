"""The one compiled entry point of every detector.

It takes one sample of all channels at a time, and does periodic work on the sample clock, so where a chunk
was cut cannot matter. There is no fast-math, so SIMD lanes and leftover channels round alike.

numba's cache watches only this file: delete `__pycache__` after editing a stage in another.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np
from numba import types
from numba.experimental import structref
from numpy.typing import NDArray

from ._glitch import close, watch
from ._health import end_block
from ._input import band_pass, load, settle, subtract_common
from ._jit import inline, kernel
from ._marks import mark, slot
from ._noise import accumulate, set_levels
from ._peaks import complete, decide
from ._state import Reference, State

SET_LEVELS, FINISH = -1, -2
"""Commands that `advance` takes in place of a dtype."""

Advance = Callable[[object, NDArray[np.uint8], int], tuple[int, int, int, int]]


class HandleType(types.StructRef):  # type: ignore[misc]
    """One pointer to a whole `State`: passing its arrays one by one would cost more than a chunk's work."""


class Handle(structref.StructRefProxy):  # type: ignore[misc]
    pass


structref.register(HandleType)
structref.define_proxy(Handle, HandleType, ["state"])


@kernel()
def _wrap(state: State) -> Handle:
    return Handle(state)


@inline()
def _take_sample(s: State, raw: NDArray[np.uint8], dtype: int, now: int) -> None:
    plan, clock, y = s.plan, s.clock[0], s.trace.y[slot(s.trace, now)]
    load(s.input, raw, dtype)
    if now == 0:
        for c in range(len(y)):
            settle(s.input, c)
    band_pass(s.input, y)
    common = 0.0
    if plan.reference != Reference.NONE.value:
        common = subtract_common(s.input, s.channels, plan.reference, y)
        if clock["glitch_since"] < 0 or clock["n_live"] == 0:
            memory = min(now + 1, plan.noise_blocks * plan.block)
            clock["common_power"] += (common**2 - clock["common_power"]) / memory
    accumulate(plan, s.noise, y)
    mark(plan, s.trace, now)
    watch(s, now, common)
    for tap in range(clock["n_taps"]):
        s.output.traces[now & (len(s.output.traces) - 1), tap] = y[s.output.taps[tap]]


@inline()
def _take_silence(s: State, now: int) -> None:
    """After the end of the input, so that its last samples can be decided."""
    row = slot(s.trace, now)
    for c in range(len(s.channels)):
        s.trace.y[row, c] = s.trace.marks[row, c] = 0


@inline(forceinline=False)
def _run(s: State, rows: NDArray[np.uint8], dtype: int) -> tuple[int, int, int, int]:
    plan, clock, spikes = s.plan, s.clock[0], s.output.spikes
    clock["n_found"] -= clock["n_taken"]
    for i in range(clock["n_found"]):
        spikes[i] = spikes[i + clock["n_taken"]]
    clock["n_ready"] = clock["n_artifacts"] = 0
    if dtype == SET_LEVELS:
        for c in range(len(s.channels)):
            set_levels(plan, s.noise, s.trace, c, s.channels[c], clock["threshold"])

    used = 0
    while (
        used < len(rows)
        and clock["n_found"] + len(s.trains) <= len(spikes)
        and clock["n_artifacts"] < len(s.output.artifacts)
    ):
        now = clock["now"]
        if dtype == FINISH:
            if clock["glitch_since"] >= 0:
                close(s, now)
            _take_silence(s, now)
        else:
            _take_sample(s, rows[used], dtype, now)
        decide(s, now - plan.delay)
        complete(s, now)
        if now + 1 == clock["block_end"] and dtype != FINISH:
            end_block(s, now + 1)
        clock["now"] = now + 1
        used += 1
    clock["n_taken"] = clock["n_ready"]
    return used, clock["n_ready"], clock["n_artifacts"], clock["glitch_since"]


@kernel()
def _advance(handle: Handle, rows: NDArray[np.uint8], dtype: int) -> tuple[int, int, int, int]:
    return _run(handle.state, rows, dtype)


@cache
def _entry_point(handle_type: HandleType) -> Advance:
    rows = types.Array(types.uint8, 2, "C", readonly=True)
    return cast(Advance, cast(Any, _advance).compile((handle_type, rows, types.int64)))


def bind(state: State) -> tuple[object, Advance]:
    """A handle on `state`, and `advance(handle, rows, dtype)`.

    `rows` holds a C-contiguous chunk's bytes, which nothing checks again. `advance` stops early when its
    output is full, and returns the rows used, the numbers of spikes and of artifacts in `state.output`, and
    the start of an open artifact. It has one signature and bypasses numba's dispatch, so it never compiles.
    """
    handle = _wrap(state)
    return handle, _entry_point(handle._numba_type_)
