"""What a detector returns."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

NO_STRETCHES = np.empty((0, 2), np.int64)


class ChannelState(IntEnum):
    """The values of a detector's `flags`. Only a channel that is `OK` gives spikes."""

    OK = 0
    FLAT = 1
    SATURATED = 2
    NON_FINITE = 3
    EXCLUDED = 4


@dataclass(slots=True, eq=False)
class Spikes:
    """Spikes as columns, ordered by `(sample, train)`. Samples count from the detector's first."""

    sample: NDArray[np.int64]
    channel: NDArray[np.int32]
    train: NDArray[np.int32]
    amplitude: NDArray[np.float32]
    """The filtered signal at `sample`, in microvolts."""
    until_sample: int
    """No spike returned so far is later, and none to come is earlier."""
    waveform: NDArray[np.float32] | None = None
    """`(spikes, widest group, samples)` in microvolts, or None unless the detector has `waveforms=True`."""
    artifacts: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 2), np.int64))
    """`[start, end)` of each all-channel glitch that ended in this call."""
    artifact_since: int = -1
    """The start of a glitch that has not ended yet, or -1. With `wells`, it is the earliest."""
    shared_noise: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 3), np.int64))
    """Rows of `(set, start, end)`, for the sets given to `watch_shared_noise`. `end` can lie ahead."""
    power_uv2: NDArray[np.float32] | None = None
    """`(bins that this call completed, channels)`, or None unless `measure_power` was called."""
    filtered: NDArray[np.float32] | None = None
    """`(this call's samples, channels)` in microvolts, or None unless `keep_filtered` was called.

    It is NaN wherever a fault or a glitch allows no spike.
    """
    filtered_start: int = 0
    """The number of the first sample in `filtered`."""
    blanked: NDArray[np.int64] = field(default_factory=lambda: NO_STRETCHES)
    """Rows of `[start, end)` that a caller sets, such as after a stimulus, for a sorter not to learn from."""
    artifact_wells: NDArray[np.int64] | None = None
    """With `wells`, the place among them of each row of `artifacts`."""
    open_artifacts: dict[int, int] | None = None
    """With `wells`, the start of each glitch that has not ended yet, by the place of its well."""

    @property
    def doubtful(self) -> NDArray[np.int64]:
        """`[start, end)` of the glitches, the shared noise and the blanking. An open glitch ends for now."""
        since = self.artifact_since
        if not (len(self.artifacts) or len(self.shared_noise) or since >= 0):
            return self.blanked
        unended = np.array([[since, max(self.until_sample, since + 1)]], np.int64)[: int(since >= 0)]
        return np.concatenate((self.artifacts, unended, self.shared_noise[:, 1:], self.blanked))

    def __len__(self) -> int:
        return len(self.sample)
