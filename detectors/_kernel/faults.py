"""Once a block, flat, saturated and non-finite channels are found, and the others learn their noise."""

import math

import numpy as np

from synchroscope._jit import inline
from synchroscope.detectors._kernel.filter import at_rail, settle
from synchroscope.detectors._kernel.noise import TINY, known, learn, set_levels
from synchroscope.detectors._kernel.simd import (
    LANES,
    Lanes,
    Mask,
    count_bits,
    from_bits,
    get,
    larger,
    put,
    to_bits,
    where,
)
from synchroscope.detectors._kernel.state import DetectorState
from synchroscope.detectors._kernel.wells import sum_of_terms, tiles_of
from synchroscope.detectors._setup.plan import Method, Plan
from synchroscope.detectors._spikes import ChannelState

OK, FLAT, SATURATED, NON_FINITE, EXCLUDED = (state.value for state in ChannelState)

RECOVERY_BLOCKS = 3
REPEAT_BLOCKS = 32
FLAT_HYSTERESIS = 0.8
DECAY_BLOCKS = 16
"""On a constant input the filter is put to rest after this long, before it decays into denormal numbers."""

NEARLY_ALL = 0.8


@inline()
def _mutes_flat(plan: Plan) -> bool:
    """A level in microvolts still means something on a flat channel, such as a model's noiseless output."""
    return plan.relative or plan.method == Method.CROSSING.value


@inline()
def _examine(s: DetectorState, tile: np.void, loud: Mask, repeat_gain: float) -> Lanes:
    """Update the tile's record of faults, and return each channel's `ChannelState`."""
    plan, last, before = s.plan, get(tile["last"]), get(tile["state"])
    fault, wait, repeats = get(tile["fault"]), get(tile["wait"]), get(tile["repeats"])

    # A value that stays after a jump is saturation, whatever the converter's range and the unit.
    held, non_finite = repeats == plan.block, get(tile["n_non_finite"]) > 0
    jumped = loud | (get(tile["was_loud"]) > 0) | ((wait > 0) & (fault == SATURATED))
    saturated = (held & jumped) | (at_rail(last) & (repeats >= plan.block // 2)) | (get(tile["stuck"]) > 0)

    repeating = get(tile["repeating"])
    moved = repeating + (repeats * (1 / plan.block) + TINY - repeating) * repeat_gain
    repeating = where(saturated | non_finite, repeating, moved)
    flat = repeating > plan.flat_share * where(get(tile["flat"]) > 0, FLAT_HYSTERESIS, 1.0)
    mute_flat = _mutes_flat(plan)
    faulty = non_finite | saturated | (held & mute_flat)

    put(tile["repeating"], repeating)
    put(tile["was_loud"], loud)
    if not to_bits(held | faulty | flat | (before > OK) | (get(tile["held_blocks"]) > 0)):
        return before  # All is well, as it was.

    # Starting the filter afresh removes the tails of the steps into and out of a fault.
    held_blocks = where(held, get(tile["held_blocks"]) + 1.0, 0.0)
    restart = faulty | (wait == RECOVERY_BLOCKS) | (held_blocks > DECAY_BLOCKS)
    if to_bits(restart):
        settle(s.filter, tile, restart)
    fault = where(non_finite, NON_FINITE, where(saturated, SATURATED, where(faulty, FLAT, fault)))
    wait = where(faulty, RECOVERY_BLOCKS, larger(wait - 1.0, 0.0))

    state = where(wait > 0, fault, where(flat, FLAT, OK))
    switched_off = (saturated & (last == 0)) | (~saturated & (before == FLAT))  # Rigs send zeros for that.
    state = where(before == EXCLUDED, EXCLUDED, where((state == SATURATED) & switched_off, FLAT, state))

    put(tile["flat"], flat)
    put(tile["held_blocks"], held_blocks)
    put(tile["fault"], fault)
    put(tile["wait"], wait)
    put(tile["state"], state)
    put(tile["faults"], get(tile["faults"]) + where((before == OK) & (state > OK), 1.0, 0.0))
    put(tile["muted"], (wait > 0) | (flat & mute_flat) | (state == EXCLUDED))
    return state


@inline(forceinline=False)
def end_block(s: DetectorState, now: int) -> None:
    plan, clock = s.plan, s.clock[0]
    repeat_gain = 1 / min(now // plan.block, REPEAT_BLOCKS)
    for well in s.wells:
        if well["glitch_since"] >= 0 or well["glitch_end"] > now - plan.block:
            for part in tiles_of(s, well):
                s.census[part["index"]]["in_glitch"] |= part["bits"]
    for k in range(len(s.tiles)):
        tile, census = s.tiles[k], s.census[k]
        loud = get(tile["any_loud"]) > 0
        state = _examine(s, tile, loud, repeat_gain)
        learn(s, k, state == OK, loud, from_bits(census["in_glitch"]))
        set_levels(plan, tile, clock["threshold"])
        for of_block in (
            tile["repeats"],
            tile["n_non_finite"],
            tile["stuck"],
            tile["any_loud"],
            tile["total"],
            tile["score"],
        ):
            put(of_block, 0.0)

        live = (state == OK) & known(tile)
        if s.trace.common.shape[1]:
            put(s.terms[k * LANES :], where(live, get(tile["noise"]), 0.0))
        census["in_glitch"], census["live"], census["healthy"] = 0, to_bits(live), to_bits(state == OK)
        census["blind"] = to_bits((state == SATURATED) | (state == NON_FINITE))
    for well in s.wells:
        _count_channels(s, well)
    clock["block_end"] = now + plan.block


@inline()
def _count_channels(s: DetectorState, well: np.void) -> None:
    """From the census, and from the live channels' noise levels in `DetectorState.terms`."""
    n_live = n_blind = n_healthy = 0
    for part in tiles_of(s, well):
        census = s.census[part["index"]]
        n_live += count_bits(census["live"] & part["bits"])
        n_healthy += count_bits(census["healthy"] & part["bits"])
        n_blind += count_bits(census["blind"] & part["bits"])
    dropped_out = n_healthy == 0 and _mutes_flat(s.plan) and (well["n_live"] > 0 or well["blind"] != 0)
    well["n_live"] = n_live
    well["blind"] = dropped_out or (n_blind > 0 and n_blind >= NEARLY_ALL * (n_blind + n_healthy))
    if s.trace.common.shape[1]:
        typical_noise = sum_of_terms(s, well) / max(n_live, 1)
        unreferenced_noise = math.sqrt(well["common_power"] + typical_noise * typical_noise)
        well["common_limit"] = s.plan.artifact_level * unreferenced_noise if n_live else math.inf
