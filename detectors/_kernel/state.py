"""The memory that the stages of the kernel share. A tile is sixteen channels, which are computed together."""

import math
from collections.abc import Sequence
from enum import IntEnum
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from synchroscope._jit import inline
from synchroscope.detectors._kernel.simd import LANES, count_bits
from synchroscope.detectors._setup.filter_design import Filter
from synchroscope.detectors._setup.groups import ChannelGroups
from synchroscope.detectors._setup.plan import LEARNING_BLOCKS, Plan
from synchroscope.detectors._spikes import ChannelState

MAX_TAPS = 8
MAX_WAVEFORM_BYTES = 1 << 30
SEGMENT = 32
"""The most samples that go through the stages together."""
LONG_AGO, NEVER = -(1 << 60), 1 << 60

BEYOND, LOUD = range(2)
"""Marks on a sample: past the detector's level; far outside the noise either way."""

TILE = np.dtype(
    [
        (name, np.float32, LANES)
        for name in (
            "last",  # The newest finite sample.
            "origin",  # Subtracted before the filter, so that an offset changes nothing, not even rounding.
            *("band1", "low1", "band2", "low2", "band3", "low3"),  # The filter's integrators.
            # Of this block:
            "repeats",
            "n_non_finite",  # The samples from the first non-finite one on.
            "stuck",  # A peak turned out to be a jump to a value that then stayed.
            "any_loud",
            "total",  # Of |y| for the median; of y - mean for the standard deviation.
            "score",  # The votes for a higher median, or the sum of (y - mean)^2.
            # From block to block:
            "noise",
            "mean",
            *("earlier_noise", "earlier_mean"),  # As they were a block ago.
            "age",  # Blocks that the noise level has learnt from.
            "busy",  # The running share of blocks with a loud sample.
            "was_loud",
            "level",  # Of the raw voltage, at the end of the last block.
            "repeating",  # The running share of samples that repeat the one before.
            "flat",
            "held_blocks",
            "fault",
            "wait",  # Clean blocks to go until the fault is over.
            "state",
            "faults",
            "muted",
            # Levels, which are infinite where nothing may pass:
            "low",
            "high",
            "loud",
        )
    ],
    align=True,
)
CLOCK = np.dtype(
    [
        ("now", np.int64),  # The next sample.
        ("segment_end", np.int64),
        ("final_sample", np.int64),  # Known at the finish.
        ("block_end", np.int64),
        ("bin_end", np.int64),  # Of band power.
        ("threshold", np.float64),
        ("n_glitching", np.int64),  # Wells with an open glitch.
        ("glitch_end", np.int64),  # The latest of all wells.
        ("n_taps", np.int64),
        ("n_found", np.int64),
        ("n_ready", np.int64),  # Of those found, the ones whose waveform is complete.
        ("n_artifacts", np.int64),
        ("n_shared_noise", np.int64),
        ("n_bins", np.int64),
        ("n_filtered", np.int64),
        ("stage_is_full", np.bool_),  # One more segment could overflow the output of an optional stage.
    ],
    align=True,
)
WELL = np.dtype(
    [
        # Its stretches of `ChannelGroups.wells`, of the two lists of parts, and of the reference groups:
        *(
            (f"{edge}_{name}", np.uint32)
            for name in ("channel", "tile", "word", "group")
            for edge in ("first", "end")
        ),
        ("n_trains", np.int64),
        ("n_live", np.int64),  # Channels that are healthy and know their noise.
        ("common_power", np.float64),  # The running mean square of the reference.
        ("common_limit", np.float64),
        ("glitch_since", np.int64),
        ("glitch_seen", np.int64),
        ("glitch_end", np.int64),
        ("tail_until", np.int64),  # The latest of all its channels.
        ("has_neighbours", np.bool_),  # Channels of different trains compete for a spike.
        ("settling", np.bool_),  # The raw voltage is still on its way back from the open glitch.
        ("blind", np.bool_),  # Nearly all channels are saturated or non-finite.
    ],
    align=True,
)
PART = np.dtype([("index", np.uint64), ("bits", np.int64)])
"""A tile or a word of marks, and which of its channels belong to one well."""
CENSUS = np.dtype([(name, np.int64) for name in ("in_glitch", "live", "healthy", "blind")])
"""Of a tile at the end of a block, with one bit a channel."""
CHANNEL = np.dtype(
    [
        ("tail_until", np.int64),  # Still ringing from a glitch.
        ("beyond_at", np.int64),
        ("peak_at", np.int64),  # Its last peak that a larger one nearby took.
        ("amplitude", np.float64),
        ("well", np.uint32),
        ("reference_group", np.uint32),
        ("gain", np.float32),  # The reference takes this multiple of its group's common signal.
        ("armed", np.bool_),  # This excursion past the level has not given its spike yet.
    ],
    align=True,
)
TRAIN = np.dtype([("spike_at", np.int64), ("peak_at", np.int64), ("amplitude", np.float64)], align=True)
SPIKE = np.dtype(
    [("sample", np.int64), ("channel", np.int32), ("train", np.int32), ("amplitude", np.float32)], align=True
)


class Place(IntEnum):
    """Where an optional stage can be installed. `entry` shows when each is called."""

    NOTCH = 0
    REFERENCE = 1
    MARKS = 2
    FILTERED = 3
    SHARED_NOISE = 4
    POWER = 5


class SampleRings(NamedTuple):
    """Rings of the latest samples. A sample's row is its number modulo their length."""

    raw: NDArray[np.float32]
    """`(tiles, fewer rows, lanes)`, in the input's unit."""
    y: NDArray[np.float32]
    """`(tiles, rows, lanes)`, filtered microvolts."""
    marks: NDArray[np.uint16]
    """`(rows, kinds of mark, tiles)`, one bit a channel."""
    words: NDArray[np.int64]
    """`marks`, 64 channels at a time."""
    common: NDArray[np.float32]
    """`(rows, reference groups)`: the signal that the reference found in each."""


class OutputBuffers(NamedTuple):
    spikes: NDArray[np.void]
    waveforms: NDArray[np.float32]
    artifacts: NDArray[np.int64]
    """Rows of `(start, end, well)`."""
    taps: NDArray[np.int64]
    traces: NDArray[np.float32]
    reserve: int
    """The most spikes that one segment can add."""


class DetectorState(NamedTuple):
    plan: Plan
    filter: Filter
    groups: ChannelGroups
    clock: NDArray[np.void]
    tiles: NDArray[np.void]
    channels: NDArray[np.void]
    trains: NDArray[np.void]
    wells: NDArray[np.void]
    tile_parts: NDArray[np.void]
    word_parts: NDArray[np.void]
    suspects: NDArray[np.uint32]
    """The wells that can have a glitch in this segment."""
    were_loud: NDArray[np.int64]
    """The channels that were loud at all in this segment, as words of marks."""
    census: NDArray[np.void]
    first_blocks: NDArray[np.float32]
    scratch: NDArray[np.float32]
    terms: NDArray[np.float32]
    """A number for each lane of each tile, to be summed over a well."""
    staged: NDArray[np.uint8]
    trace: SampleRings
    output: OutputBuffers
    stages: NDArray[np.int64]
    """For each `Place`, the addresses of a stage and of its memory, or zeros."""


def _ring_length(at_least: float) -> int:
    return 1 << math.ceil(math.log2(at_least))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no lanes straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _trace(plan: Plan, n_tiles: int, n_reference_groups: int) -> SampleRings:
    back = max(plan.history, plan.reach, plan.before, plan.min_width, plan.max_width, plan.echo)
    rows = _ring_length(back + max(plan.delay, plan.after) + SEGMENT + 2)
    words = np.zeros((rows, LOUD + 1, -(-n_tiles * LANES // 64)), np.int64)
    return SampleRings(
        raw=aligned((n_tiles, _ring_length(max(plan.held + 1, SEGMENT) + SEGMENT), LANES), np.float32),
        y=aligned((n_tiles, rows, LANES), np.float32),
        marks=words.view(np.uint16),
        words=words,
        common=np.zeros((rows, n_reference_groups), np.float32),
    )


def _output(plan: Plan, groups: ChannelGroups, rate_hz: float) -> OutputBuffers:
    widths = np.diff(groups.members.start)
    reserve = len(widths) * -(-SEGMENT // plan.dead)
    waiting = len(widths) * -(-max(plan.after - plan.delay, 0) // plan.dead)
    capacity = reserve + waiting + 1024
    shape = (capacity, int(widths.max()), plan.before + 1 + plan.after) if plan.after else (0, 0, 0)
    if 4 * math.prod(shape) > MAX_WAVEFORM_BYTES:
        raise ValueError(f"waveforms of {widths.max()} channels need too much memory; use smaller groups")
    return OutputBuffers(
        spikes=np.zeros(capacity, SPIKE),
        waveforms=np.zeros(shape, np.float32),
        artifacts=np.zeros((2 * SEGMENT * (len(groups.wells.start) - 1), 3), np.int64),
        taps=np.zeros(MAX_TAPS, np.int64),
        traces=np.zeros((_ring_length(rate_hz + SEGMENT + plan.after + plan.delay), MAX_TAPS), np.float32),
        reserve=reserve,
    )


def _stretches(wells: NDArray[np.void], name: str, lengths: Sequence[int] | NDArray[np.intp]) -> None:
    wells[f"end_{name}"] = np.cumsum(lengths)
    wells[f"first_{name}"] = wells[f"end_{name}"] - lengths


def _parts(wells: NDArray[np.void], name: str, members: list[list[int]], width: int) -> NDArray[np.void]:
    """Of all wells in turn, for tiles or words of `width` channels."""
    parts = [
        [(index, sum(1 << c % width for c in own)) for index, own in groupby(channels, lambda c: c // width)]
        for channels in members
    ]
    _stretches(wells, name, list(map(len, parts)))
    return np.array(list(chain(*parts)), np.uint64).view(PART).ravel()


def allocate(
    plan: Plan, filter_: Filter, groups: ChannelGroups, reference_groups: list[list[int]], rate_hz: float
) -> DetectorState:
    """The reference groups are in the order of their wells."""
    n = len(groups.train)
    n_tiles = -(-n // LANES)

    clock = np.zeros(1, CLOCK)
    clock["block_end"], clock["bin_end"], clock["final_sample"] = plan.block, NEVER, NEVER
    unused = np.pad(groups.train < 0, (0, -n % LANES), constant_values=True).reshape(n_tiles, LANES)
    tiles = aligned((n_tiles,), TILE)
    tiles["muted"], tiles["state"] = unused, unused * ChannelState.EXCLUDED
    channels = np.zeros(n, CHANNEL)
    channels["tail_until"] = channels["peak_at"] = LONG_AGO
    for group, members in enumerate(reference_groups):
        channels["reference_group"][members], channels["gain"][members] = group, 1.0
    trains = np.zeros(len(groups.members.start) - 1, TRAIN)
    trains["spike_at"] = trains["peak_at"] = LONG_AGO

    in_wells = groups.wells.unpack()
    wells = np.zeros(len(in_wells), WELL)
    wells["glitch_since"], wells["common_limit"], wells["tail_until"] = -1, math.inf, LONG_AGO
    _stretches(wells, "channel", sizes := list(map(len, in_wells)))
    channels["well"][groups.wells.items] = np.repeat(np.arange(len(wells)), sizes)

    def count_by_well(of_channels: Any) -> NDArray[np.intp]:
        return np.bincount(channels["well"][of_channels], minlength=len(wells))

    _stretches(wells, "group", count_by_well([members[0] for members in reference_groups]))
    wells["n_trains"] = count_by_well(groups.members.items[groups.members.start[:-1]])
    wells["has_neighbours"] = count_by_well(groups.neighbours.items)

    return DetectorState(
        plan=plan,
        filter=filter_,
        groups=groups,
        clock=clock,
        tiles=tiles,
        channels=channels,
        trains=trains,
        wells=wells,
        tile_parts=_parts(wells, "tile", in_wells, LANES),
        word_parts=_parts(wells, "word", in_wells, 64),
        suspects=np.zeros(len(wells), np.uint32),
        were_loud=np.zeros(-(-n // 64), np.int64),
        census=np.zeros(n_tiles, CENSUS),
        first_blocks=np.zeros((n_tiles, LEARNING_BLOCKS, LANES), np.float32),
        scratch=np.zeros(max(n_tiles * LANES, LEARNING_BLOCKS), np.float32),
        terms=aligned((n_tiles * LANES,), np.float32),
        staged=aligned((SEGMENT, 8 * LANES * n_tiles + 64), np.uint8),  # Off a power of two, for the cache.
        trace=_trace(plan, n_tiles, len(reference_groups)),
        output=_output(plan, groups, rate_hz),
        stages=np.zeros((len(Place), 2), np.int64),
    )


@inline()
def slot(trace: SampleRings, sample: int) -> np.uint64:
    """A sample's row. Unsigned, which spares numba's handling of negative indices."""
    return np.uint64(sample & (len(trace.words) - 1))


@inline()
def raw_slot(trace: SampleRings, sample: int) -> np.uint64:
    """A sample's row in `SampleRings.raw`, which is a shorter ring."""
    return np.uint64(sample & (trace.raw.shape[1] - 1))


@inline()
def tile_and_lane(c: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(c) // np.uint64(LANES), np.uint64(c) % np.uint64(LANES)


@inline()
def voltage(trace: SampleRings, sample: int, c: int) -> float:
    k, lane = tile_and_lane(c)
    return np.float64(trace.y[k, slot(trace, sample), lane])


@inline()
def of_channel(s: DetectorState, field: str, c: int) -> float:
    """One of the fields of `TILE`, whose name must be a constant."""
    k, lane = tile_and_lane(c)
    return np.float64(s.tiles[k][field][lane])


@inline()
def is_healthy(s: DetectorState, c: int) -> bool:
    return of_channel(s, "state", c) == 0


@inline()
def is_beyond(trace: SampleRings, sample: int, c: int) -> bool:
    word: int = trace.words[slot(trace, sample), BEYOND, np.uint64(c >> 6)]
    return word >> (c & 63) & 1 == 1


@inline()
def clear_marks(trace: SampleRings, start: int, end: int) -> None:
    for now in range(start, end):
        words = trace.words[slot(trace, now)]
        for word in range(words.shape[1]):
            words[BEYOND, word] = words[LOUD, word] = 0


@inline()
def lowest(word: int, bits: int) -> int:
    """The channel of the lowest bit that is set in `bits`, which come from `SampleRings.words[..., word]`."""
    place: int = count_bits(~bits & (bits - 1))
    return 64 * word + place
