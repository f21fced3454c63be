"""The one compiled entry point of every detector.

Input goes through in segments: first the dense stages, tile by tile, and then the sparse ones, sample by
sample. Levels change only between blocks, which are fixed on the sample clock, and a sparse stage never
looks past its own sample. So where a chunk was cut cannot matter.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from numba import types
from numba.experimental import structref
from numpy.typing import NDArray

from ._glitch import close, cut_tails, watch
from ._health import end_block
from ._input import band_pass, notch, settle, subtract_common
from ._jit import inline, kernel
from ._lanes import put, spread
from ._marks import mark_crossings, mark_energy
from ._noise import measure, set_levels
from ._peaks import complete, decide
from ._plan import Reference, Rule
from ._state import BEYOND, INVALID, SEGMENT, State
from ._trace import slot, voltage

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
def _take_samples(s: State, rows: NDArray[np.uint8], dtype: int, start: int, end: int, cached: bool) -> None:
    band_pass(s, rows, dtype, start, end, cached)
    for k in range(len(s.tiles)):
        if start == 0:  # As if the first sample had always been there, so that an offset makes no step.
            put(s.trace.y[k, 0], settle(s.filter, s.tiles[k], spread(0.0) == 0))
        elif s.filter.notched:
            notch(s, k, start, end)
    if s.plan.reference != Reference.NONE.value:
        for now in range(start, end):
            subtract_common(s, now)
    measure(s, start, end)
    for k in range(len(s.tiles)):
        if s.plan.rule == Rule.ENERGY.value:
            mark_energy(s, k, start, end)
        elif s.plan.rule == Rule.CROSSING.value:
            mark_crossings(s, k, start, end)
    traces = s.output.traces
    for tap in range(s.clock[0]["n_taps"]):
        for now in range(start, end):
            traces[now & (len(traces) - 1), tap] = voltage(s.trace, now, s.output.taps[tap])


@inline()
def _take_silence(s: State, start: int, end: int) -> None:
    """After the end of the input, so that its last samples can be decided."""
    if s.clock[0]["glitch_since"] >= 0:
        close(s, start)
    for now in range(start, end):
        for k in range(len(s.tiles)):
            put(s.trace.y[k, slot(s.trace, now)], 0.0)
            for mark in range(BEYOND, INVALID + 1):
                s.trace.marks[slot(s.trace, now), mark, k] = 0


@inline()
def _run(s: State, rows: NDArray[np.uint8], dtype: int) -> tuple[int, int, int, int]:
    plan, clock, spikes = s.plan, s.clock[0], s.output.spikes
    clock["n_found"] -= clock["n_ready"]
    for i in range(clock["n_found"]):
        spikes[i] = spikes[i + clock["n_ready"]]
    clock["n_ready"] = clock["n_artifacts"] = 0
    if dtype == SET_LEVELS:
        for k in range(len(s.tiles)):
            set_levels(plan, s.tiles[k], clock["threshold"])

    used = 0
    while (
        used < len(rows)
        and clock["n_found"] + s.output.reserve <= len(spikes)
        and clock["n_artifacts"] < SEGMENT
    ):
        start = clock["now"]
        end = start + min(len(rows) - used, SEGMENT)
        if dtype == FINISH:
            _take_silence(s, start, end)
        else:
            end = min(end, clock["block_end"]) if start else 1
            _take_samples(s, rows[used:], dtype, start, end, used > 0)
        for now in range(start, end):
            if plan.artifacts and dtype != FINISH:
                watch(s, now)
            decide(s, now - plan.delay)
            complete(s, now)
        if end == clock["block_end"] and dtype != FINISH:
            cut_tails(s, end)
            end_block(s, end)
        clock["now"] = end
        used += end - start
    return used, clock["n_ready"], clock["n_artifacts"], clock["glitch_since"]


@cache
def _entry_point(handle_type: HandleType) -> Advance:
    # numba's disk cache notices edits to this file and to closed-over values, not to the stages' own files.
    sources = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("_*.py"))))

    @kernel()
    def advance(handle: Handle, rows: NDArray[np.uint8], dtype: int) -> tuple[int, int, int, int]:
        _ = sources
        return _run(handle.state, rows, dtype)

    rows = types.Array(types.uint8, 2, "C", readonly=True)
    return cast(Advance, cast(Any, advance).compile((handle_type, rows, types.int64)))


def bind(state: State) -> tuple[object, Advance]:
    """A handle on `state`, and `advance(handle, rows, dtype)`.

    `rows` holds a C-contiguous chunk's bytes, which nothing checks again. `advance` stops early when its
    output is full, and returns the rows used, the numbers of spikes and of artifacts in `state.output`, and
    the start of an open artifact. It has one signature and bypasses numba's dispatch, so it never compiles.
    """
    handle = _wrap(state)
    return handle, _entry_point(handle._numba_type_)
