"""Each channel's noise level, and the detection levels that follow from it."""

import math

import numpy as np

from synchroscope._jit import inline
from synchroscope.detectors._kernel.simd import (
    LANES,
    Lanes,
    Mask,
    get,
    larger,
    median,
    multiply_add,
    put,
    root,
    smaller,
    spread,
    to_bits,
    where,
)
from synchroscope.detectors._kernel.state import BEYOND, LOUD, DetectorState, slot
from synchroscope.detectors._setup.plan import LEARNING_BLOCKS, Method, Plan

LOUD_SIGMAS = 4.5

# Of Gaussian noise with a standard deviation of 1: the median and the mean of |y|, and how fast the balance
# of samples above and below that median changes with the logarithm of the scale.
MEDIAN_ABS = 0.6745
MEAN_ABS = 0.7979
BALANCE_SLOPE = 0.857

# A sample's vote on the median rises linearly within this share of it. With a step instead, rounding errors
# would flip votes, and the level would depend on the input's scale.
VOTE_WIDTH = 0.25

BUSY_BLOCKS = 100.0
ALWAYS_BUSY = 0.99
TINY = 1e-20
"""Keeps a decaying average out of the denormal numbers, which are slow."""


@inline()
def known(tile: np.void) -> Mask:
    return (get(tile["age"]) >= LEARNING_BLOCKS) & (get(tile["noise"]) > 0)


@inline()
def _add_to_sums(s: DetectorState, k: int, start: int, end: int) -> tuple[Lanes, Lanes]:
    """Add samples of tile `k` to the block's sums, and return the least and the greatest of them."""
    tile, ring = s.tiles[k], s.trace.y[k]
    mean, total, score = get(tile["mean"]), get(tile["total"]), get(tile["score"])
    middle = get(tile["noise"]) * MEDIAN_ABS
    vote_against, vote_for = middle * (1 - VOTE_WIDTH), middle * (1 + VOTE_WIDTH)
    least, greatest = spread(math.inf), spread(-math.inf)
    for now in range(start, end):
        y = get(ring[slot(s.trace, now)])
        least, greatest = smaller(y, least), larger(y, greatest)
        if s.plan.median:
            total, score = total + abs(y), score + smaller(larger(abs(y), vote_against), vote_for)
        else:
            total, score = total + (y - mean), multiply_add(y - mean, y - mean, score)
    put(tile["total"], total)
    put(tile["score"], score)
    return least, greatest


@inline(forceinline=False)
def measure(s: DetectorState, start: int, end: int) -> None:
    """Add samples to the block's sums, and mark those that pass a level. In most tiles none does."""
    trace, marks_peaks = s.trace, s.plan.method == Method.PEAK.value
    for k in range(len(s.tiles)):
        least, greatest = _add_to_sums(s, k, start, end)
        tile, ring = s.tiles[k], trace.y[k]
        mean, low, high, loud = get(tile["mean"]), get(tile["low"]), get(tile["high"]), get(tile["loud"])
        any_loud = larger(mean - least, greatest - mean) > loud
        if to_bits(any_loud):
            put(tile["any_loud"], any_loud | (get(tile["any_loud"]) > 0))
            for now in range(start, end):
                row = slot(trace, now)
                trace.marks[row, LOUD, k] = to_bits(abs(get(ring[row]) - mean) > loud)
        if marks_peaks and to_bits((least < low) | (greatest > high)):
            for now in range(start, end):
                row = slot(trace, now)
                trace.marks[row, BEYOND, k] = to_bits((get(ring[row]) < low) | (get(ring[row]) > high))


@inline()
def _first_level(s: DetectorState, k: int, learning: Mask, age: Lanes) -> None:
    """The median over the first blocks, which a spike or a glitch among them cannot spoil."""
    tile, blocks = s.tiles[k], s.first_blocks[k]
    lanes, complete = to_bits(learning), to_bits(learning & (age == LEARNING_BLOCKS))
    for lane in range(LANES):
        if lanes >> lane & 1:
            blocks[np.int64(tile["age"][lane]) - 1, lane] = tile["total"][lane]
        if complete >> lane & 1:
            for i in range(LEARNING_BLOCKS):
                s.scratch[i] = blocks[i, lane]
            tile["noise"][lane] = median(s.scratch[:LEARNING_BLOCKS]) / (s.plan.block * MEAN_ABS)


@inline()
def learn(s: DetectorState, k: int, healthy: Mask, loud: Mask, in_glitch: Mask) -> None:
    """Move the noise level of the healthy channels of tile `k` by one block."""
    plan, tile = s.plan, s.tiles[k]
    # Saturation shows a block after the jump into it, which must then be unlearnt.
    undo = ~healthy & (get(tile["age"]) > LEARNING_BLOCKS)
    noise = where(undo, get(tile["earlier_noise"]), get(tile["noise"]))
    mean = where(undo, get(tile["earlier_mean"]), get(tile["mean"]))
    put(tile["earlier_noise"], noise)
    put(tile["earlier_mean"], mean)

    busy = get(tile["busy"])
    busy = busy + (where(loud, 1.0, TINY) - busy) * (1 / BUSY_BLOCKS)
    # Loud without a pause is not spikes but another signal, such as after a change of gain.
    forget = (
        (busy > ALWAYS_BUSY)
        | (get(tile["flat"]) > 0)
        | ((noise == 0) & (get(tile["age"]) >= LEARNING_BLOCKS))
    )
    put(tile["busy"], where(forget, 0.0, busy))
    active = healthy & ~in_glitch
    age = where(forget, 0.0, get(tile["age"]))
    age = where(active, smaller(age + 1.0, plan.noise_blocks + 1), age)
    put(tile["age"], age)
    gain = 1.0 / smaller(age, plan.noise_blocks)
    total, score = get(tile["total"]) * (1 / plan.block), get(tile["score"]) * (1 / plan.block)

    if plan.median:
        # Blocks with spikes count for little, unless most blocks are loud and so the noise itself has grown.
        gain = gain * where(loud, busy * busy * busy * busy, 1.0)
        moved = noise + gain * (score * (1 / MEDIAN_ABS) - noise) * (1 / (VOTE_WIDTH * BALANCE_SLOPE))
        put(tile["noise"], where(active, moved, noise))
        learning = active & (age < LEARNING_BLOCKS + 1)
        if to_bits(learning):
            _first_level(s, k, learning, age)
    else:
        shift = gain * total
        variance = (1.0 - gain) * noise * noise + gain * score - shift * shift
        put(tile["noise"], where(active, root(larger(variance, 0.0)), noise))
        put(tile["mean"], where(active, mean + shift, mean))


@inline()
def set_levels(plan: Plan, tile: np.void, threshold: float) -> None:
    noise, mean, audible = get(tile["noise"]), get(tile["mean"]), get(tile["muted"]) == 0
    put(tile["loud"], where(audible & known(tile), LOUD_SIGMAS * noise, math.inf))
    level = threshold * plan.level_unit
    if plan.method == Method.CROSSING.value:
        low, high, audible = spread(level), spread(level), audible & known(tile)
    elif plan.relative:
        distance = (math.sqrt(level) if plan.method == Method.ENERGY.value else level) * noise
        low, high, audible = mean - distance, mean + distance, audible & known(tile)
    else:
        low, high = spread(-level), spread(level)
    put(tile["low"], where(audible & plan.negative, low, -math.inf))
    put(tile["high"], where(audible & plan.positive, high, math.inf))
