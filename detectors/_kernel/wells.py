"""Going through the channels of one well. A detector with no wells has one that holds all its channels.

Wells share tiles, since nothing that is done to a tile mixes its lanes. Whatever does compare channels goes
through these helpers, and gives the same bits as if the well's channels were the only ones.
"""

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline
from synchroscope.detectors._kernel.simd import LANES, add_up, count_bits, get, spread
from synchroscope.detectors._kernel.state import LOUD, DetectorState, slot

_pasted = inline(inline="always")
"""A part that is compiled by itself cannot return an array."""


@inline()
def well_of(s: DetectorState, c: int) -> np.void:
    well: np.void = s.wells[s.channels[c]["well"]]
    return well


@_pasted
def channels_of(s: DetectorState, well: np.void) -> NDArray[np.int32]:
    return s.groups.wells.items[well["first_channel"] : well["end_channel"]]


@_pasted
def tiles_of(s: DetectorState, well: np.void) -> NDArray[np.void]:
    """A `PART` for each tile that has some of the well's channels."""
    return s.tile_parts[well["first_tile"] : well["end_tile"]]


@_pasted
def words_of(s: DetectorState, well: np.void) -> NDArray[np.void]:
    """The like for the words of marks."""
    return s.word_parts[well["first_word"] : well["end_word"]]


@inline()
def count_marked(s: DetectorState, well: np.void, words: NDArray[np.int64]) -> int:
    count = 0
    for part in words_of(s, well):
        count += count_bits(words[part["index"]] & part["bits"])
    return count


@inline()
def count_loud(s: DetectorState, well: np.void, sample: int) -> int:
    return count_marked(s, well, s.trace.words[slot(s.trace, sample), LOUD])


@inline()
def is_in_glitch(s: DetectorState, c: int, sample: int) -> bool:
    """Of the sample that is being decided. Mostly no well has a glitch, and none is looked up."""
    if s.clock[0]["n_glitching"] == 0 and sample >= s.clock[0]["glitch_end"]:
        return False
    return bool(sample < well_of(s, c)["glitch_end"] or well_of(s, c)["glitch_since"] >= 0)


@inline()
def sum_of_terms(s: DetectorState, well: np.void) -> float:
    """Over the well's channels in `DetectorState.terms`.

    Both ways add up every sixteenth channel first, so the rounding does not depend on where a well lies.
    """
    channels = channels_of(s, well)
    if len(channels) == len(s.channels):
        lanes = spread(0.0)
        for k in range(len(s.tiles)):
            lanes = lanes + get(s.terms[k * LANES :])
        return add_up(lanes, s.scratch)
    total = 0.0
    for lane in range(min(LANES, len(channels))):
        in_lane, i = s.terms[np.uint32(channels[lane])], lane + LANES
        while i < len(channels):
            in_lane, i = in_lane + s.terms[np.uint32(channels[i])], i + LANES
        total += in_lane
    return total
