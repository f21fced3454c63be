"""The settings and the memory that all stages of the kernel share.

Work that is done on every sample keeps one array a quantity, so that it runs across channels in SIMD
registers. Work that is done once a block or once a spike keeps one record a channel.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._layout import Layout
from ._spikes import ChannelState

LEARNING_BLOCKS = 40
MAX_TAPS = 8
MAX_WAVEFORM_BYTES = 1 << 30

LOUD, BEYOND = 1, 2
"""Bits of `Trace.marks`: far outside the noise in either direction; past the detector's own level."""


class Rule(IntEnum):
    PEAK = 0
    ENERGY = 1
    CROSSING = 2


class Reference(IntEnum):
    NONE = 0
    AVERAGE = 1
    MEDIAN = 2


class Plan(NamedTuple):
    """What makes one kind of detector. Durations are in samples."""

    rule: int
    negative: bool
    positive: bool
    relative: bool
    """The level is a multiple of the noise, not of a microvolt."""
    level_unit: float
    median: bool
    block: int
    """Noise, levels and channel states are updated once a block, on the sample clock."""
    noise_blocks: float
    flat_share: float
    """A channel is flat when more than this share of its samples repeat the one before."""
    reference: int
    reach: int
    """A peak is the largest sample this far to either side."""
    delay: int
    """From a sample to the decision on it."""
    dead: int
    artifacts: bool
    artifact_level: float
    quiet: int
    """A glitch, or an excursion past the level, is over after this long without a sign of it."""
    onset: int = 0
    """Crossings within this time are simultaneous. With 0, only size makes a glitch."""
    echo: int = 0
    """How long the later lobes of a spike last."""
    once_per_excursion: bool = False
    energy_lag: int = 0
    max_size: float = math.inf
    min_width: int = 0
    max_width: int = 0
    before: int = 0
    after: int = 0
    """The waveform's extent around the peak."""


CLOCK = np.dtype(
    [
        ("now", np.int64),  # The next sample.
        ("final_sample", np.int64),  # Known at the finish.
        ("block_end", np.int64),
        ("threshold", np.float64),
        ("n_live", np.int64),  # Channels that are healthy and know their noise.
        ("n_live_trains", np.int64),
        ("common_power", np.float64),  # The running mean square of the reference.
        ("common_limit", np.float64),
        ("glitch_since", np.int64),
        ("glitch_seen", np.int64),
        ("glitch_end", np.int64),
        ("n_taps", np.int64),
        ("n_found", np.int64),
        ("n_ready", np.int64),  # Of those found, the ones whose waveform is complete.
        ("n_taken", np.int64),  # Of those ready, the ones that the last call returned.
        ("n_artifacts", np.int64),
        ("blind", np.bool_),  # Nearly all channels are saturated or non-finite.
    ],
    align=True,
)
CHANNEL = np.dtype(
    [
        ("noise", np.float64),
        ("mean", np.float64),
        ("age", np.int64),  # Blocks that the noise level has learnt from.
        ("loud_at", np.int64),
        ("beyond_at", np.int64),
        ("tail_until", np.int64),  # Still ringing from a glitch.
        ("faults", np.int64),
        ("busy", np.float32),  # The running share of blocks with a loud sample.
        ("repeating", np.float32),  # The running share of samples that repeat the one before.
        ("wait", np.uint8),  # Clean blocks to go until a fault is over.
        ("fault", np.uint8),
        ("state", np.uint8),
        ("flat", np.bool_),
        ("muted", np.bool_),
        ("armed", np.bool_),
    ],
    align=True,
)
TRAIN = np.dtype([("sample", np.int64), ("size", np.float64), ("live_at", np.int64)])
SPIKE = np.dtype(
    [("sample", np.int64), ("channel", np.int32), ("train", np.int32), ("amplitude", np.float32)], align=True
)
LONG_AGO = -(1 << 60)


class Input(NamedTuple):
    last: NDArray[np.float64]
    """Each channel's newest finite sample."""
    run: NDArray[np.int32]
    """How many times in a row it has been repeated."""
    longest: NDArray[np.int32]
    repeats: NDArray[np.int32]
    """The longest run and the number of repeats in this block."""
    sections: NDArray[np.void]
    z1: NDArray[np.float64]
    z2: NDArray[np.float64]
    row: NDArray[np.float64]
    """The sample on its way through the filter."""
    scratch: NDArray[np.float64]


class Noise(NamedTuple):
    total: NDArray[np.float64]
    power: NDArray[np.float64]
    """This block's sums of y and y squared, for the standard deviation."""
    score: NDArray[np.float32]
    """This block's votes for a higher median; while the channel learns, its sum of |y|."""
    slope: NDArray[np.float32]
    bound: NDArray[np.float32]
    """A sample votes `|y| * slope`, within `bound`."""
    first_blocks: NDArray[np.float32]


class Trace(NamedTuple):
    """Rings of the latest rows, indexed by sample number modulo their length, and the levels in force."""

    y: NDArray[np.float32]
    marks: NDArray[np.uint8]
    words: NDArray[np.uint64]
    """`marks`, eight channels at a time."""
    n_loud: NDArray[np.int64]
    energy: NDArray[np.float32]
    smoothed: NDArray[np.float32]
    low: NDArray[np.float32]
    high: NDArray[np.float32]
    centre: NDArray[np.float32]
    loud: NDArray[np.float32]


class Output(NamedTuple):
    spikes: NDArray[np.void]
    waveforms: NDArray[np.float32]
    artifacts: NDArray[np.int64]
    taps: NDArray[np.int64]
    traces: NDArray[np.float32]


class State(NamedTuple):
    plan: Plan
    clock: NDArray[np.void]
    channels: NDArray[np.void]
    trains: NDArray[np.void]
    layout: Layout
    input: Input
    noise: Noise
    trace: Trace
    output: Output


def _ring(at_least: float) -> int:
    return 1 << math.ceil(math.log2(at_least))


def allocate(plan: Plan, layout: Layout, sections: NDArray[np.void], rate_hz: float) -> State:
    n, n_trains = len(layout.train), len(layout.members.start) - 1

    clock = np.zeros(1, CLOCK)
    clock["block_end"], clock["glitch_since"], clock["common_limit"] = plan.block, -1, math.inf
    clock["final_sample"] = LONG_AGO
    channels = np.zeros(n, CHANNEL)
    channels["loud_at"] = channels["tail_until"] = LONG_AGO
    channels["muted"] = layout.train < 0
    channels["state"][layout.train < 0] = ChannelState.EXCLUDED
    trains = np.zeros(n_trains, TRAIN)
    trains["sample"] = LONG_AGO

    last, row, scratch, total, power = np.zeros((5, n))
    run, longest, repeats = np.zeros((3, n), np.int32)
    z1, z2 = np.zeros((2, len(sections), n))
    score, slope, bound, smoothed, low, high, centre, loud = np.zeros((8, n), np.float32)

    history = max(plan.reach, plan.before, plan.min_width, plan.max_width, plan.onset, plan.energy_lag)
    rows = _ring(history + max(plan.delay, plan.after) + 2)
    words = np.zeros((rows, -(-n // 8)), np.uint64)
    energy = np.zeros((rows if plan.rule == Rule.ENERGY else 0, n), np.float32)

    # Room for every train to fire as fast as it can while waveforms complete, and for a batch beside that.
    waiting = max(plan.after - plan.delay, 0) // max(plan.dead, plan.reach + 1)
    capacity = n_trains * (waiting + 3) + 256
    widest = int(np.diff(layout.members.start).max())
    shape = (capacity, widest, plan.before + 1 + plan.after) if plan.after else (0, 0, 0)
    if 4 * math.prod(shape) > MAX_WAVEFORM_BYTES:
        raise ValueError(
            f"waveforms of {n_trains} trains, {widest} channels wide, are too big; split the group"
        )

    return State(
        plan,
        clock,
        channels,
        trains,
        layout,
        Input(last, run, longest, repeats, sections, z1, z2, row, scratch),
        Noise(total, power, score, slope, bound, np.zeros((n, LEARNING_BLOCKS), np.float32)),
        Trace(
            np.zeros((rows, n), np.float32),
            words.view(np.uint8),
            words,
            np.zeros(rows, np.int64),
            energy,
            smoothed,
            low,
            high,
            centre,
            loud,
        ),
        Output(
            np.zeros(capacity, SPIKE),
            np.zeros(shape, np.float32),
            np.zeros((16, 2), np.int64),
            np.zeros(MAX_TAPS, np.int64),
            np.zeros((_ring(rate_hz), MAX_TAPS), np.float32),
        ),
    )
