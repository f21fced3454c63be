"""Faults of single channels, and glitches that hit all at once and would look like perfect synchrony.

Once a block, flat, saturated and non-finite channels are found, and the others learn their noise.

For a glitch, nearly all channels must be either huge on one sample, or turn loud within `Plan.onset`. One
cell can do the second to the wires of a tetrode, and chance can to a few trains, so it counts only among
many trains. Among many, a huge value on a fair share of the channels is enough: a stimulus may reach only
one of several areas.
"""

import math

import numpy as np

from synchroscope._jit import inline
from synchroscope.detectors._kernel.filter import at_rail, settle
from synchroscope.detectors._kernel.noise import LOUD_SIGMAS, TINY, known, learn, set_levels
from synchroscope.detectors._kernel.simd import (
    Lanes,
    Mask,
    add_up,
    count_bits,
    get,
    larger,
    put,
    spread,
    to_bits,
    where,
)
from synchroscope.detectors._kernel.state import LOUD, DetectorState, lowest, slot
from synchroscope.detectors._setup.plan import Method, Plan
from synchroscope.detectors._spikes import ChannelState

OK, FLAT, SATURATED, NON_FINITE, EXCLUDED = (state.value for state in ChannelState)

RECOVERY_BLOCKS = 3
REPEAT_BLOCKS = 32
FLAT_HYSTERESIS = 0.8
DECAY_BLOCKS = 16
"""On a constant input the filter is put to rest after this long, before it decays into denormal numbers."""

NEARLY_ALL = 0.8
FAIR_SHARE = 0.25
MANY_TRAINS = 8
TAIL_SIGMAS = 2.5
"""A glitch lasts while most channels are out this far. What is left of its tail is smaller."""
BEYOND_CHANCE = 12
"""Of fewer channels than this, a tight volley can bring nearly all together; then it takes all."""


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
    glitch = clock["glitch_since"] >= 0 or clock["glitch_end"] > now - plan.block
    n_live = n_blind = n_healthy = 0
    total_noise = spread(0.0)
    for k in range(len(s.tiles)):
        tile = s.tiles[k]
        loud = get(tile["any_loud"]) > 0
        state = _examine(s, tile, loud, repeat_gain)
        learn(s, k, state == OK, loud, glitch)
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
        total_noise = total_noise + where(live, get(tile["noise"]), 0.0)
        n_live += count_bits(to_bits(live))
        n_healthy += count_bits(to_bits(state == OK))
        n_blind += count_bits(to_bits((state == SATURATED) | (state == NON_FINITE)))

    dropped_out = n_healthy == 0 and _mutes_flat(plan) and (clock["n_live"] > 0 or clock["blind"] != 0)
    clock["block_end"], clock["n_live"] = now + plan.block, n_live
    clock["blind"] = dropped_out or (n_blind > 0 and n_blind >= NEARLY_ALL * (n_blind + n_healthy))
    typical_noise = add_up(total_noise, s.scratch) / max(n_live, 1)
    unreferenced_noise = math.sqrt(clock["common_power"] + typical_noise * typical_noise)
    clock["common_limit"] = plan.artifact_level * unreferenced_noise if n_live else math.inf


@inline()
def _count_beyond(s: DetectorState, row: np.uint64, sigmas: float) -> int:
    """Of the live channels."""
    count = 0
    for k in range(len(s.tiles)):
        tile = s.tiles[k]
        beyond = abs(get(s.trace.y[k, row]) - get(tile["mean"])) > sigmas * get(tile["noise"])
        count += count_bits(to_bits(beyond & (get(tile["loud"]) < math.inf)))
    return count


@inline()
def _has_many_trains(s: DetectorState) -> bool:
    n_live: int = s.clock[0]["n_live"]
    return min(n_live, len(s.trains)) >= MANY_TRAINS


@inline()
def _fair_share(s: DetectorState) -> float:
    """More channels than one cell is huge on."""
    return max(FAIR_SHARE * s.clock[0]["n_live"], BEYOND_CHANCE) if _has_many_trains(s) else math.inf


@inline()
def _follow_tails(s: DetectorState, now: int, is_open: bool) -> None:
    """A channel that a glitch made loud stays without spikes until it has itself been quiet."""
    words = s.trace.words[slot(s.trace, now), LOUD]
    for word in range(len(words)):
        bits = words[word]
        while bits:
            channel = s.channels[lowest(word, bits)]
            if is_open or now <= channel["tail_until"]:
                channel["tail_until"] = s.clock[0]["tail_until"] = now + s.plan.quiet
            bits &= bits - 1


@inline()
def _common_size(s: DetectorState, now: int) -> float:
    """Of the largest signal that the reference took from any group, or 0 with no reference."""
    size = 0.0
    for common in s.trace.common[slot(s.trace, now)]:
        size = max(size, np.float64(abs(common)))
    return size


@inline()
def _common_is_huge(s: DetectorState, now: int) -> bool:
    """A reference removes most of a glitch from the channels, and is then the only place to see it whole."""
    clock, common = s.clock[0], _common_size(s, now)
    memory = min(now + 1, s.plan.noise_blocks * s.plan.block)
    ordinary = min(common, clock["common_limit"] * LOUD_SIGMAS / s.plan.artifact_level)
    clock["common_power"] += (ordinary * ordinary - clock["common_power"]) / memory
    limit: float = clock["common_limit"]
    return common > limit


@inline()
def _hits_the_channels(s: DetectorState, now: int, n_loud: int) -> bool:
    """Whether enough of them have turned loud at once, or are huge."""
    n_live = s.clock[0]["n_live"]
    nearly_all = max(NEARLY_ALL * n_live, 2.0)
    enough_huge: float = min(nearly_all, _fair_share(s))
    if n_loud < enough_huge:
        return False
    newly_loud = n_loud - s.trace.n_loud[slot(s.trace, now - s.plan.onset)]
    if _has_many_trains(s) and newly_loud >= nearly_all and newly_loud >= min(n_live, BEYOND_CHANCE):
        return True
    return _count_beyond(s, slot(s.trace, now), s.plan.artifact_level) >= enough_huge


@inline()
def follow_glitch(s: DetectorState, now: int) -> None:
    """Open or close a glitch on this sample."""
    plan, clock, trace = s.plan, s.clock[0], s.trace
    row, is_open = slot(trace, now), clock["glitch_since"] >= 0
    n_loud = 0
    for word in range(trace.words.shape[2]):
        n_loud += count_bits(trace.words[row, LOUD, word])
    trace.n_loud[row] = n_loud
    if is_open or now <= clock["tail_until"]:
        _follow_tails(s, now, is_open)

    seen = clock["blind"] or (is_open and 2 * _count_beyond(s, row, TAIL_SIGMAS) > clock["n_live"])
    if n_loud > 1 and not seen:
        seen = _hits_the_channels(s, now, n_loud)
    if trace.common.shape[1]:
        seen |= _common_is_huge(s, now)

    if seen:
        clock["glitch_seen"] = now
        if not is_open:
            clock["glitch_since"] = max(now - plan.delay, clock["glitch_end"])
    elif is_open and now - clock["glitch_seen"] >= plan.quiet:
        close_glitch(s, now)


@inline()
def cut_tails(s: DetectorState, now: int) -> None:
    """Between blocks, restart the filters while a glitch is loud, so that no tail outlasts it."""
    plan, clock, row = s.plan, s.clock[0], slot(s.trace, now - 1)
    if clock["glitch_since"] < 0 or not (plan.echo and s.filter.blocks_dc):
        return
    common_is_loud = _common_size(s, now - 1) > clock["common_limit"] * LOUD_SIGMAS / plan.artifact_level
    if common_is_loud or 2 * s.trace.n_loud[row] > min(clock["n_live"], _fair_share(s)):
        for k in range(len(s.tiles)):  # All of them, or the tails would not cancel in a reference.
            settle(s.filter, s.tiles[k], spread(0.0) == 0)


@inline()
def close_glitch(s: DetectorState, end: int) -> None:
    clock = s.clock[0]
    s.output.artifacts[clock["n_artifacts"], 0] = clock["glitch_since"]
    s.output.artifacts[clock["n_artifacts"], 1] = end
    clock["n_artifacts"] += 1
    clock["glitch_since"], clock["glitch_end"] = -1, end
