"""Glitches, such as stimulus artifacts, which hit all channels at once and would look like perfect synchrony.

For a glitch, nearly all channels must be huge on one sample, or jump, or turn loud within `Plan.onset`. One
cell can do the last to the wires of a tetrode, and chance can to a few trains, so it counts only among many
trains. Among many, a fair share of the channels is enough for the first: a stimulus may reach only one of
several areas. A glitch lasts until its tail has settled. On a plate, all this holds for each well apart.
"""

import math

import numpy as np

from synchroscope._jit import as_int, inline
from synchroscope.detectors._kernel.faults import NEARLY_ALL
from synchroscope.detectors._kernel.filter import settle
from synchroscope.detectors._kernel.noise import LOUD_SIGMAS, known
from synchroscope.detectors._kernel.simd import (
    LANES,
    Lanes,
    count_bits,
    from_bits,
    get,
    put,
    spread,
    to_bits,
    where,
)
from synchroscope.detectors._kernel.state import LOUD, DetectorState, lowest, raw_slot, slot
from synchroscope.detectors._kernel.wells import count_loud, count_marked, sum_of_terms, tiles_of, words_of

FAIR_SHARE = 0.25
MANY_TRAINS = 8
TAIL_SIGMAS = 2.5
"""A glitch lasts while most channels are out this far. What is left of its tail is smaller."""
STEEP_SIGMAS = 8.0
"""A tail that falls by so many noise levels in a block shifts the filtered voltage by over half of one."""
LONGEST_TAIL = 100
"""In blocks after the last other sign of a glitch. What is steep for longer is no tail, but may be mains."""
AFTER_JUMP = 2
"""The samples after a jump that must show that it did not go on faster, as the foot of a spike does."""
CALM_STEPS, BEFORE_JUMP = 12, 0.2
"""So many steps before a jump are under this share of it. A spike's steps grow more slowly."""
BEYOND_CHANCE = 12
"""Of fewer channels than this, a tight volley can bring nearly all together; then it takes all."""


@inline()
def _count_beyond(s: DetectorState, well: np.void, row: np.uint64, sigmas: float) -> int:
    """Of the live channels."""
    count = 0
    for part in tiles_of(s, well):
        tile = s.tiles[part["index"]]
        beyond = abs(get(s.trace.y[part["index"], row]) - get(tile["mean"])) > sigmas * get(tile["noise"])
        count += count_bits(to_bits(beyond & (get(tile["loud"]) < math.inf)) & part["bits"])
    return count


@inline()
def _has_many_trains(well: np.void) -> bool:
    n_live: int = well["n_live"]
    return bool(min(n_live, well["n_trains"]) >= MANY_TRAINS)


@inline()
def _fair_share(well: np.void) -> float:
    """More channels than one cell is huge on."""
    return max(FAIR_SHARE * well["n_live"], BEYOND_CHANCE) if _has_many_trains(well) else math.inf


@inline()
def _nearly_all(well: np.void) -> float:
    n_live: int = well["n_live"]
    return max(NEARLY_ALL * n_live, 2.0)


@inline()
def _follow_tails(s: DetectorState, well: np.void, now: int, is_open: bool) -> None:
    """A channel that a glitch made loud stays without spikes until it has itself been quiet."""
    words = s.trace.words[slot(s.trace, now), LOUD]
    for part in words_of(s, well):
        bits = words[part["index"]] & part["bits"]
        while bits:
            channel = s.channels[lowest(as_int(part["index"]), bits)]
            if is_open or now <= channel["tail_until"]:
                channel["tail_until"] = well["tail_until"] = now + s.plan.quiet
            bits &= bits - 1


@inline()
def _common_size(s: DetectorState, well: np.void, now: int) -> float:
    """Of the largest signal that the reference took from any group, or 0 with no reference."""
    size = 0.0
    for group in range(well["first_group"], well["end_group"]):
        size = max(size, np.float64(abs(s.trace.common[slot(s.trace, now), group])))
    return size


@inline()
def _loud_common(s: DetectorState, well: np.void) -> float:
    limit: float = well["common_limit"]
    return limit * LOUD_SIGMAS / s.plan.artifact_level


@inline()
def _common_is_loud(s: DetectorState, well: np.void, now: int) -> bool:
    return _common_size(s, well, now) > _loud_common(s, well)


@inline()
def _follow_common(s: DetectorState, well: np.void, start: int, end: int) -> bool:
    """Learn the usual size of the reference, and return whether it was ever loud or huge."""
    power, loud, largest = well["common_power"], _loud_common(s, well), 0.0
    for now in range(start, end):
        common = _common_size(s, well, now)
        ordinary, largest = min(common, loud), max(common, largest)
        power += (ordinary * ordinary - power) / min(now + 1, s.plan.noise_blocks * s.plan.block)
    well["common_power"] = power
    return bool(largest > loud or largest > well["common_limit"])


@inline(forceinline=False)
def _has_jumped(s: DetectorState, well: np.void, now: int) -> bool:
    """Whether the raw voltage has just gone most of its way in one step, as no spike does."""
    jump_at = now - AFTER_JUMP
    size = _product_of_steps(s, well, jump_at, jump_at)
    for later in range(jump_at + 1, now + 1):
        if not _product_of_steps(s, well, jump_at, later) < size:
            return False
    for earlier in range(jump_at - CALM_STEPS, jump_at):
        if not _product_of_steps(s, well, earlier, earlier) < BEFORE_JUMP**2 * size:
            return False
    return True


@inline(forceinline=False)
def _product_of_steps(s: DetectorState, well: np.void, first: int, second: int) -> float:
    """Of those that led to two samples, summed over the live channels."""
    for part in tiles_of(s, well):
        k = as_int(part["index"])
        step = where(get(s.tiles[k]["loud"]) < math.inf, _raw_step(s, k, first), 0.0)
        put(s.terms[k * LANES :], step * _raw_step(s, k, second))
    return sum_of_terms(s, well)


@inline()
def _raw_step(s: DetectorState, k: int, sample: int) -> Lanes:
    raw = s.trace.raw[k]
    return get(raw[raw_slot(s.trace, sample)]) - get(raw[raw_slot(s.trace, sample - 1)])


@inline()
def _hits_the_channels(s: DetectorState, well: np.void, now: int) -> bool:
    """Whether enough of them have turned loud at once, or are huge."""
    n_loud, nearly_all = count_loud(s, well, now), _nearly_all(well)
    enough_huge = min(nearly_all, _fair_share(well))
    is_loud = max(n_loud, count_loud(s, well, now - AFTER_JUMP)) >= nearly_all
    if s.plan.sees_jumps and (is_loud or _common_is_loud(s, well, now)) and _has_jumped(s, well, now):
        return True
    if n_loud < enough_huge:
        return False
    newly_loud = n_loud - count_loud(s, well, now - s.plan.onset)
    if _has_many_trains(well) and newly_loud >= max(nearly_all, min(well["n_live"], BEYOND_CHANCE)):
        return True
    return _count_beyond(s, well, slot(s.trace, now), s.plan.artifact_level) >= enough_huge


@inline(forceinline=False)
def find_suspects(s: DetectorState, start: int, end: int) -> int:
    """List in `suspects` the wells for which `follow_glitch` can do anything on these samples; count them."""
    were_loud, n_suspects = s.were_loud, 0
    for word in range(len(were_loud)):
        were_loud[word] = 0
    for now in range(start - AFTER_JUMP, end):
        words = s.trace.words[slot(s.trace, now), LOUD]
        for word in range(len(were_loud)):
            were_loud[word] |= words[word]
    for index in range(len(s.wells)):
        well, n_loud = s.wells[index], count_marked(s, s.wells[index], were_loud)
        if (
            (s.trace.common.shape[1] and _follow_common(s, well, start, end))
            or (n_loud > 1 and n_loud >= min(_nearly_all(well), _fair_share(well)))
            or well["blind"]
            or well["glitch_since"] >= 0
            or start <= well["tail_until"]
        ):
            s.suspects[n_suspects] = index
            n_suspects += 1
    return n_suspects


@inline()
def follow_glitch(s: DetectorState, index: int, now: int) -> None:
    """Open or close a glitch of one well on this sample."""
    plan, well = s.plan, s.wells[index]
    is_open = well["glitch_since"] >= 0
    if is_open or now <= well["tail_until"]:
        _follow_tails(s, well, now, is_open)

    if (
        well["blind"]
        or (is_open and 2 * _count_beyond(s, well, slot(s.trace, now), TAIL_SIGMAS) > well["n_live"])
        or _hits_the_channels(s, well, now)
        # A reference removes most of a glitch from the channels, and is then the only place to see it whole.
        or _common_size(s, well, now) > well["common_limit"]
    ):
        well["glitch_seen"] = now
        if not is_open:
            well["glitch_since"] = max(now - plan.delay, well["glitch_end"])
            s.clock[0]["n_glitching"] += 1
    elif is_open and now - well["glitch_seen"] >= plan.quiet and not well["settling"]:
        close_glitch(s, index, now)


@inline()
def _raw_level(s: DetectorState, k: int, now: int) -> Lanes:
    """The mean of the last few samples, since one alone has all the noise that the filter takes out."""
    total = spread(0.0)
    for sample in range(now - s.plan.held, now):
        total = total + get(s.trace.raw[k, raw_slot(s.trace, sample)])
    return total / s.plan.held


@inline()
def _review_tail(s: DetectorState, well: np.void, now: int) -> None:
    """While a glitch is loud the filters restart, so that they add no tail of their own."""
    n_steep = 0
    for part in tiles_of(s, well):
        tile, level = s.tiles[part["index"]], _raw_level(s, as_int(part["index"]), now)
        fall = abs(level - get(tile["level"])) * s.filter.uv_per_unit
        is_steep = (fall > STEEP_SIGMAS * get(tile["noise"])) & known(tile)
        n_steep += count_bits(to_bits(is_steep) & part["bits"])
        put(tile["level"], where(from_bits(part["bits"]), level, get(tile["level"])))
    enough = min(well["n_live"], _fair_share(well)) / 2
    well["settling"] = n_steep > enough and now - well["glitch_seen"] < LONGEST_TAIL * s.plan.block
    if _common_is_loud(s, well, now - 1) or count_loud(s, well, now - 1) > enough:
        for part in tiles_of(s, well):  # All its channels, or the tails would not cancel in a reference.
            settle(s.filter, s.tiles[part["index"]], from_bits(part["bits"]))


@inline()
def review_tails(s: DetectorState, now: int) -> None:
    """Between blocks."""
    for well in s.wells:
        if well["glitch_since"] >= 0 and s.plan.echo > 0 and s.filter.blocks_dc:
            _review_tail(s, well, now)
        else:
            well["settling"] = False
            for part in tiles_of(s, well):
                tile = s.tiles[part["index"]]
                put(tile["level"], where(from_bits(part["bits"]), get(tile["last"]), get(tile["level"])))


@inline()
def close_glitch(s: DetectorState, index: int, end: int) -> None:
    clock, well = s.clock[0], s.wells[index]
    row = s.output.artifacts[clock["n_artifacts"]]
    row[0], row[1], row[2] = well["glitch_since"], end, index
    clock["n_artifacts"] += 1
    clock["n_glitching"] -= 1
    clock["glitch_end"] = end
    well["glitch_since"], well["glitch_end"] = -1, end
