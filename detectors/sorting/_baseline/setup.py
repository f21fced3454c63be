"""What learning must know of a detector, and which channels lie near each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors._detector import Detector
from synchroscope.detectors.sorting._matching.units import MIN_RATE_HZ, Timing
from synchroscope.detectors.sorting._matching.vectors import Ints
from synchroscope.detectors.sorting._waveform_shape import WaveformShape

NEAR_UM, MAX_NEAR = 80.0, 12
REACH_UM, MAX_REACH = 320.0, 64


@dataclass(frozen=True)
class Setup:
    """Plain values, which go to the child process as JSON."""

    n_channels: int
    sample_rate_hz: float
    groups: Sequence[Sequence[int]]
    positions_um: list[list[float]] | None
    peak_index: int
    waveform_samples: int
    signs: list[int]
    filter: list[float]

    @classmethod
    def of(cls, detector: Detector) -> "Setup":
        plan, positions_um = detector._state.plan, detector.positions_um
        return cls(
            detector.n_channels,
            detector.sample_rate_hz,
            [list(map(int, channels)) for channels in detector.train_channels],
            None if positions_um is None else positions_um.tolist(),
            detector.peak_index,
            plan.before + 1 + plan.after,
            [-1] * plan.negative + [1] * plan.positive,
            filter_of(detector),
        )

    @property
    def timing(self) -> Timing:
        return Timing.at(self.sample_rate_hz)

    @property
    def layout(self) -> WaveformShape:
        """Of the detector's waveforms, by which a model without units passes its spikes on."""
        groups = tuple(map(tuple, self.groups))
        return WaveformShape(groups, self.sample_rate_hz, self.peak_index, self.waveform_samples)


def filter_of(detector: Detector) -> list[float]:
    """Equal for two detectors that filter and reference alike, whatever their microvolts per unit."""
    filter_ = detector._state.filter
    return [
        *map(float, filter_.first + filter_.second + filter_.notch),
        float(detector._state.plan.reference),
    ]


def can_match(detector: Detector) -> bool:
    """Templates are made for extracellular spikes: sampled fast, brief, and on a baseline of zero."""
    timing = Timing.at(detector.sample_rate_hz)
    is_prompt = detector.delay_samples < timing.after + timing.lookahead
    return detector.sample_rate_hz >= MIN_RATE_HZ and is_prompt and detector._state.filter.blocks_dc


class Neighbourhoods(NamedTuple):
    """For each channel, others from the nearest on. Without positions they are those of its group."""

    near: list[Ints]
    """Those on which its spikes are told apart, and with which it shares noise."""
    reach: list[Ints]
    """Those that its spikes may be seen on."""
    near_um: list[NDArray[np.float64]]

    @classmethod
    def of(cls, setup: Setup) -> "Neighbourhoods":
        group = np.full(setup.n_channels, -1)
        for index, channels in enumerate(setup.groups):
            group[list(channels)] = index
        positions = None if setup.positions_um is None else np.array(setup.positions_um)
        lists = cls([], [], [])
        for c in range(setup.n_channels):
            if positions is None:
                distance = np.where(group == group[c], abs(np.arange(len(group)) - c) * 1e-6, np.inf)
            else:
                distance = np.linalg.norm(positions - positions[c], axis=1)
            distance[(group < 0) | (group[c] < 0)] = np.inf
            distance[c] = -1
            order = np.argsort(distance, kind="stable").astype(np.int64)
            lists.reach.append(order[distance[order] <= REACH_UM][:MAX_REACH])
            lists.near.append(order[distance[order] <= NEAR_UM][:MAX_NEAR])
            lists.near_um.append(np.maximum(distance[lists.near[c]], 0))
        return lists


def table(lists: Sequence[NDArray[Any]], fill: float = 0) -> NDArray[Any]:
    """Lists of different lengths as the rows of one array."""
    rows = np.full((len(lists), max(map(len, lists))), fill, lists[0].dtype)
    for row, values in zip(rows, lists, strict=True):
        row[: len(values)] = values
    return rows
