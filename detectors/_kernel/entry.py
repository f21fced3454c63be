"""The one compiled entry point of every detector.

Input goes through in segments: first the dense steps, tile by tile, and then the sparse ones, sample by
sample. Levels change only between blocks, which are fixed on the sample clock, and a sparse step never
looks past its own sample. So where a chunk was cut cannot matter.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, cast

import numpy as np
from numba import types
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline, kernel
from synchroscope._reference import Reference, ReferenceType, by_reference
from synchroscope._steps import address_of, call
from synchroscope.detectors._kernel.faults import end_block
from synchroscope.detectors._kernel.filter import band_pass
from synchroscope.detectors._kernel.glitches import close_glitch, find_suspects, follow_glitch, review_tails
from synchroscope.detectors._kernel.noise import measure, set_levels
from synchroscope.detectors._kernel.peaks import decide, release
from synchroscope.detectors._kernel.simd import put
from synchroscope.detectors._kernel.state import SEGMENT, DetectorState, Place, clear_marks, slot, voltage

SET_LEVELS, FINISH = -1, -2
"""Commands that `advance` takes in place of a dtype."""

Advance = Callable[[NDArray[np.uint8], int], tuple[int, int, int, int, int]]
Snapshot = list[tuple[NDArray[np.uint8], NDArray[np.uint8] | int]]
"""The bytes of some arrays, and what they held: a copy, or 0."""


class Kernel:
    """A detector's memory, bound to the compiled code. Once made, no input can make it compile."""

    def __init__(self, state: DetectorState) -> None:
        self.state = state
        reference = by_reference(state)
        self.advance: Advance = partial(_entry_point(reference._numba_type_), reference)
        self._first = _snapshot(
            [state.clock, state.tiles, state.channels, state.trains, state.wells, *state.trace]
        )
        self._installed: dict[Place, tuple[Reference, Snapshot]] = {}

    def install(
        self, place: Place, stage: Any, memory: object, remembers: Iterable[NDArray[Any]] = ()
    ) -> None:
        """A stage is a `step` of (memory, start, end), which works on the samples from `start` to `end`.

        `remembers` are its own arrays that carry anything from one segment to the next.
        """
        reference = by_reference(memory)
        self.state.stages[place] = address_of(stage, reference, (int, int, None)), reference
        self._installed[place] = reference, _snapshot(remembers)

    def restart(self) -> None:
        """Put the memory back as it was before the first sample. The stages stay installed."""
        for snapshot in self._first, *(own for _, own in self._installed.values()):
            for memory, held in snapshot:
                memory[:] = held


def _snapshot(arrays: Iterable[NDArray[Any]]) -> Snapshot:
    in_bytes = [array.reshape(-1).view(np.uint8) for array in arrays]
    return [(memory, memory.copy() if memory.any() else 0) for memory in in_bytes]


@cache
def _entry_point(state: ReferenceType) -> Callable[..., Any]:
    """It bypasses numba's dispatch, which would take longer than a small chunk's work."""
    rows = types.Array(types.uint8, 2, "C", readonly=True)
    return cast(Callable[..., Any], cast(Any, advance).compile((state, rows, types.int64)))


@kernel(_nrt=False)
def advance(s: DetectorState, rows: NDArray[np.uint8], dtype: int) -> tuple[int, int, int, int, int]:
    """Take the bytes of a C-contiguous chunk, which nothing checks again. Stops early if an output is full.

    Returns the rows used; the numbers of spikes, of artifacts and of stretches of shared noise that are now
    in the outputs; and the number of wells with an open artifact.
    """
    clock, used = s.clock[0], 0
    _empty_outputs(s)
    if dtype == SET_LEVELS:
        for k in range(len(s.tiles)):
            set_levels(s.plan, s.tiles[k], clock["threshold"])
    while used < len(rows) and not _is_full(s):
        start = clock["now"]
        end = start + min(len(rows) - used, SEGMENT)
        if dtype == FINISH:
            _take_silence(s, start, end)
        else:
            end = min(end, min(clock["block_end"], clock["bin_end"])) if start else 1
            _take_segment(s, rows[used:], dtype, start, end)
        release(s, end)
        clock["now"] = end
        used += end - start
    return used, clock["n_ready"], clock["n_artifacts"], clock["n_shared_noise"], clock["n_glitching"]


@inline()
def _run_stage(s: DetectorState, place: int, start: int, end: int) -> None:
    """Unless none is installed in that `Place`."""
    if s.stages[place, 0]:
        call(s.stages[place, 0], s.stages[place, 1], as_int(start), as_int(end))


@inline()
def _take_segment(s: DetectorState, rows: NDArray[np.uint8], dtype: int, start: int, end: int) -> None:
    clear_marks(s.trace, start, end)
    band_pass(s, rows, dtype, start, end)
    _run_stage(s, Place.NOTCH.value, start, end)
    _run_stage(s, Place.REFERENCE.value, start, end)
    _run_stage(s, Place.MARKS.value, start, end)
    measure(s, start, end)
    n_suspects = find_suspects(s, start, end) if s.plan.artifacts else 0
    for now in range(start, end):
        for i in range(n_suspects):
            follow_glitch(s, as_int(s.suspects[i]), now)
        decide(s, now - s.plan.delay)
        _run_stage(s, Place.FILTERED.value, now, now + 1)
        _run_stage(s, Place.SHARED_NOISE.value, now, now + 1)
    _run_stage(s, Place.POWER.value, start, end)
    _keep_taps(s, start, end)
    if end == s.clock[0]["block_end"]:
        review_tails(s, end)
        end_block(s, end)


@inline()
def _take_silence(s: DetectorState, start: int, end: int) -> None:
    """After the end of the input, so that its last samples can be decided."""
    for index in range(len(s.wells)):
        if s.wells[index]["glitch_since"] >= 0:
            close_glitch(s, index, start)
    clear_marks(s.trace, start, end)
    for now in range(start, end):
        for k in range(len(s.tiles)):
            put(s.trace.y[k, slot(s.trace, now)], 0.0)
        decide(s, now - s.plan.delay)


@inline()
def _keep_taps(s: DetectorState, start: int, end: int) -> None:
    traces = s.output.traces
    for tap in range(s.clock[0]["n_taps"]):
        for now in range(start, end):
            traces[now & (len(traces) - 1), tap] = voltage(s.trace, now, s.output.taps[tap])


@inline()
def _empty_outputs(s: DetectorState) -> None:
    """Spikes that still wait for their waveform stay."""
    clock, spikes = s.clock[0], s.output.spikes
    clock["n_found"] -= clock["n_ready"]
    for i in range(clock["n_found"]):
        spikes[i] = spikes[i + clock["n_ready"]]
    clock["n_ready"] = clock["n_artifacts"] = 0
    clock["n_shared_noise"] = clock["n_bins"] = clock["n_filtered"] = 0
    clock["stage_is_full"] = False


@inline()
def _is_full(s: DetectorState) -> bool:
    """Whether one more segment could overflow an output."""
    clock = s.clock[0]
    room = len(s.output.spikes) - clock["n_found"]
    has_many_artifacts = clock["n_artifacts"] >= SEGMENT * len(s.wells)
    return bool(room < s.output.reserve or has_many_artifacts or clock["stage_is_full"])
