"""Looking up single samples and marks in the rings."""

import numpy as np

from ._jit import inline
from ._lanes import LANES, count_bits
from ._state import Trace


@inline()
def slot(trace: Trace, sample: int) -> np.uint64:
    """A sample's row. Unsigned, which spares numba's handling of negative indices."""
    return np.uint64(sample & (len(trace.n_loud) - 1))


@inline()
def voltage(trace: Trace, sample: int, c: int) -> float:
    return float(trace.y[np.uint64(c // LANES), slot(trace, sample), c % LANES])


@inline()
def marked(trace: Trace, mark: int, sample: int, c: int) -> bool:
    return bool(trace.words[slot(trace, sample), mark, np.uint64(c // 64)] >> (c % 64) & 1)


@inline()
def lowest(word: int, bits: int) -> int:
    """The channel of the lowest bit that is set in `bits`, which come from `Trace.words[..., word]`."""
    return 64 * word + int(count_bits(~bits & (bits - 1)))
