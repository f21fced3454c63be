"""Labels spikes as they come."""

from functools import cache

import numpy as np

from .._detector import Detector
from .._spikes import Spikes
from ._kernels import DRIFT_GATE, GROUP, UNIT, align_width, label
from ._layout import UNKNOWN_TRAIN, Layout, offsets
from ._model import SorterModel, Tables
from ._reservoir import Reservoir


class Sorter:
    """Turns a detector's trains into one train for each unit, with no delay.

    Trains go group by group, and within a group from the largest unit down. A group without units stays
    one train. The templates that follow drift are the sorter's own: `model` does not change.
    """

    def __init__(self, model: SorterModel, detector: Detector) -> None:
        layout, tables = model._layout, model._tables
        layout.require_same(Layout.of(detector), "the sorter model")
        counts = tables.unit_counts
        trains = [(group, unit) for group, count in enumerate(counts) for unit in range(max(count, 1))]
        self.n_trains = len(trains)
        self.train_channels = tuple(layout.groups[group] for group, _ in trains)
        self.train_labels = tuple(
            layout.name(group) + (f".u{unit}" if counts[group] else "") for group, unit in trains
        )
        self._layout = layout

        groups = np.zeros(len(counts), GROUP)
        groups["first_wire"], groups["n_wires"] = layout.first_wire[:-1], np.diff(layout.first_wire)
        groups["first_unit"], groups["n_units"] = offsets(counts)[:-1], counts
        groups["first_train"] = offsets(np.maximum(counts, 1))[:-1]
        groups["first_plane"] = offsets(counts * (counts - 1) // 2)[:-1]
        groups["scale"], groups["rest_scale"] = tables.scale, tables.rest_scale
        groups["peak_index"], groups["align_width"] = layout.peak_index, align_width(layout.sample_rate_hz)

        units = np.zeros(model.n_units, UNIT)
        spread = tables.spread.astype(np.float64)
        units["learned"] = units["template"] = tables.templates
        units["outlier_squared"] = (model._outlier_factor * spread) ** 2
        units["gate_squared"] = (DRIFT_GATE * spread) ** 2
        units["drift_rate"] = 1 / model._drift_spikes if model._drift_spikes else 0

        self._state = (groups, units, tables.mixing, tables.basis, tables.planes)
        warm_up()

    def update(self, spikes: Spikes) -> Spikes:
        """The same spikes in the same order, with `train` the unit, or -1 for an outlier.

        Every other column is shared with `spikes`, not copied.
        """
        waveform, group = self._layout.columns(spikes)
        train = np.empty(len(group), np.int32)
        if not label(waveform, group, *self._state, train):
            raise ValueError(UNKNOWN_TRAIN)
        return Spikes(
            spikes.sample,
            spikes.channel,
            train,
            spikes.amplitude,
            spikes.until_sample,
            spikes.waveform,
            spikes.artifacts,
            spikes.artifact_since,
        )


@cache
def warm_up() -> None:
    """Compile or load every kernel that `Trainer.collect` and `Sorter` call, before any model exists."""
    index, waveform = np.empty(0, np.int32), np.empty((0, 1, 1), np.float32)
    nothing = Spikes(np.empty(0, np.int64), index, index, np.empty(0, np.float32), 0, waveform)
    layout = Layout(((0,),), 1.0, 0, 1)
    Reservoir(layout, 1, 0).add(nothing)
    tables = Tables.unsorted(layout, layout.groups)
    groups, units = np.empty(0, GROUP), np.empty(0, UNIT)
    label(waveform, index, groups, units, tables.mixing, tables.basis, tables.planes, index)
