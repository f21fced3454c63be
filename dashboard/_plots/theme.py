"""Colours. The hues are Okabe and Ito's, which stay apart for colour-blind readers."""

from itertools import cycle

import numpy as np
from bokeh.palettes import Viridis256, interp_palette
from numpy.typing import NDArray

from synchroscope.dashboard._data.pixel_columns import DOT_LEVELS, FIRST_LEVEL, LAST_LEVEL, SIGNED_STEPS
from synchroscope.measures._catalog import MEASURES

FONT = "'Segoe UI', 'Helvetica Neue', Arial, sans-serif"
COLOURS = {
    "page": "#0b0e13",
    "panel": "#131820",
    "line": "#28303d",
    "text": "#e3e8ef",
    "dim": "#98a4b5",
    "good": "#2fc39a",
    "rate": "#56b4e9",
    "fired": "#ff7f3f",
    "ttl": "#e08fbd",
    "warning": "#e69f00",
    "trouble": "#ff5a4f",
    "pending": "#8b919a",
    "chance": "#c3ccd9",
    "blanked": "#24507d",
    "shared_noise": "#a970ff",
}
MEASURE_COLOURS = dict(zip(MEASURES, cycle(("#56b4e9", "#2fc39a", "#f0e442", "#e08fbd", "#b9a6e8"))))
DOT_COLOURS = {
    name: interp_palette((COLOURS["panel"], colour), 3 * DOT_LEVELS)[DOT_LEVELS - 3 : 2 * DOT_LEVELS - 3]
    for name, colour in MEASURE_COLOURS.items()
    if MEASURES[name].weighting == "spikes"
}
"""Dim shades of a measure's colour, for its single spikes."""
UNIT_COLOURS = ("#56b4e9", "#e69f00", "#2fc39a", "#e08fbd", "#f0e442", "#ff7f3f")
COINCIDENCE = interp_palette(
    ("#33598f", "#3f7cb4", "#3fb0b0", "#a5dc68", "#fff04d"), LAST_LEVEL - FIRST_LEVEL + 1
)
SIGNED = interp_palette(("#7fd4ff", "#3f8fd8", "#454c59", "#e0662a", "#ffb457"), 2 * SIGNED_STEPS + 1)
"""From -1, a follower, to 1, a leader."""
MATRIX_PALETTES = {1: Viridis256, -1: Viridis256[::-1], 0: SIGNED}
"""By a measure's direction, so that bright is synchronous."""
SCALES = {"coincidence": COINCIDENCE[::23], "signed": SIGNED[::21], "viridis": Viridis256[::17]}


def _packed(*colours: str) -> NDArray[np.uint32]:
    """The first level is transparent."""
    pixels = (bytes.fromhex(colour[1:].ljust(8, "f")) for colour in ("#00000000", *colours))
    return np.frombuffer(b"".join(pixels), np.uint32)


PIXELS = {
    "coincidence": _packed(COLOURS["pending"], *COINCIDENCE),
    "signed": _packed(
        COLOURS["pending"],
        *(SIGNED[SIGNED_STEPS + sign * step] for step in range(SIGNED_STEPS + 1) for sign in (1, -1)),
    ),
    **{name: _packed(*shades) for name, shades in DOT_COLOURS.items()},
}
"""For each palette of an image, the RGBA pixel of each level."""
