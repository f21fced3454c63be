"""The catalogue of measures: all that the rest of the package needs to know about each.

Light clients read it, so it must not load numba. A measure's class is imported when it is first built.
"""

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._groups import Between

_SEGMENTS = [("start_s", "<f8"), ("end_s", "<f8"), ("y_start", "<f8"), ("y_end", "<f8"), ("n_active", "<i4")]
_SPIKES = [("time_s", "<f8"), ("train", "<i4"), ("value", "<f8")]


@dataclass(frozen=True)
class Measure:
    """One entry of the catalogue."""

    name: str  # Of its topic, its recorded table and its key in a summary.
    title: str
    short_title: str
    description: str  # Of its table.
    class_path: str  # "module:class", within this package.
    grouped_path: str  # The same, of its form for many groups.
    row_dtype: np.dtype[np.void]
    # What a row counts for in a mean: a segment its length, a spike 1 (or its `weight`), a grid point 1.
    weighting: Literal["time", "spikes", "grid"]
    limit: Literal["max_silence_s", "max_tau_s"]
    options: tuple[str, ...]  # The further keywords of its class.
    direction: Literal[-1, 0, 1]  # How its value moves as synchrony grows; 0 if it measures something else.
    range: tuple[float, float] = (0.0, 1.0)
    averaged: str = "value"  # For rows that are not segments, the field whose mean is the measure's value.
    switch: str | None = None  # The key of [measures] that turns it on; None if it always runs.

    @property
    def has_frontier(self) -> bool:
        """Whether its rows become final after their spikes. It then has `value`, `frontier_s` and pairs."""
        return self.weighting != "grid"

    def dtype(self, is_between: bool = False) -> np.dtype[np.void]:
        """The row type. Between two groups, a spike's row also has its `weight`."""
        if is_between and self.weighting == "spikes":
            return np.dtype([*self.row_dtype.descr, ("weight", "<f8")])
        return self.row_dtype

    def grouped_dtype(self, column: str = "group") -> np.dtype[np.void]:
        """The row type of `build_grouped`, with this name for its first column."""
        return np.dtype([(column, "<i4"), *self.row_dtype.descr])

    def table(self, rows: Any) -> NDArray[np.void]:
        """What `update` or `finish` returned, as a record array."""
        table = np.empty(len(rows), self.dtype(getattr(rows, "weight", None) is not None))
        for field in table.dtype.names or ():
            table[field] = getattr(rows, field)
        return table

    def load(self) -> Any:
        """Its class."""
        return _load(self.class_path)

    def build(
        self,
        n_trains: int,
        *,
        start_s: float = 0.0,
        max_silence_s: float = math.inf,
        max_tau_s: float = math.inf,
        mrts_s: float = 0.0,
        rate_independent: bool = False,
        between: Between | None = None,
        pairs: bool = False,
    ) -> Any:
        """A new stream, given those options that the measure takes. Only `between` cannot be passed over."""
        if between is not None and "between" not in self.options:
            raise ValueError(f"the {self.title} has no form between two groups; choose another measure")
        given = {
            "max_silence_s": max_silence_s,
            "max_tau_s": max_tau_s,
            "mrts_s": mrts_s,
            "rate_independent": rate_independent,
            "between": between,
            "pairs": pairs,
        }
        return self.load()(n_trains, start_s, **{key: given[key] for key in (self.limit, *self.options)})

    def build_grouped(
        self,
        n_trains: int,
        groups: Sequence[Sequence[int]],
        start_s: float = 0.0,
        *,
        max_silence_s: float = math.inf,
        max_tau_s: float = math.inf,
        mrts_s: float = 0.0,
        rate_independent: bool = False,
    ) -> Any:
        """A new `GroupedMeasure`, which measures each of these disjoint groups of trains by itself."""
        given = {
            "max_silence_s": max_silence_s,
            "max_tau_s": max_tau_s,
            "mrts_s": mrts_s,
            "rate_independent": rate_independent,
        }
        options = {key: given[key] for key in (self.limit, *self.options) if key in given}
        return _load(self.grouped_path)(self, n_trains, groups, start_s, **options)


def _load(class_path: str) -> Any:
    module, name = class_path.split(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


MEASURES = {
    measure.name: measure
    for measure in (
        Measure(
            name="isi_distance",
            title="ISI-distance",
            short_title="ISI",
            description="ISI-distance profile: constant on each segment",
            class_path="_distance.classes:IsiDistance",
            grouped_path="_grouped.distances:GroupedIsiDistance",
            row_dtype=np.dtype(_SEGMENTS),
            weighting="time",
            limit="max_silence_s",
            options=("mrts_s", "between", "pairs"),
            direction=-1,
        ),
        Measure(
            name="spike_distance",
            title="SPIKE-distance",
            short_title="SPIKE",
            description="SPIKE-distance profile: linear on each segment",
            class_path="_distance.classes:SpikeDistance",
            grouped_path="_grouped.distances:GroupedSpikeDistance",
            row_dtype=np.dtype(_SEGMENTS),
            weighting="time",
            limit="max_silence_s",
            options=("mrts_s", "rate_independent", "between", "pairs"),
            direction=-1,
        ),
        Measure(
            name="spike_sync",
            title="SPIKE-Synchronization",
            short_title="Sync",
            description="SPIKE-Synchronization of each spike",
            class_path="_sync.spike_sync:SpikeSync",
            grouped_path="_grouped.coincidences:GroupedSpikeSync",
            row_dtype=np.dtype(_SPIKES),
            weighting="spikes",
            limit="max_tau_s",
            options=("mrts_s", "between", "pairs"),
            direction=1,
        ),
        Measure(
            name="spike_order",
            title="SPIKE-Order",
            short_title="Order",
            description="SPIKE-Order and Spike Train Order of each spike",
            class_path="_sync.spike_order:SpikeOrder",
            grouped_path="_grouped.coincidences:GroupedSpikeOrder",
            row_dtype=np.dtype([*_SPIKES, ("train_order", "<f8")]),
            weighting="spikes",
            limit="max_tau_s",
            options=("mrts_s", "between", "pairs"),
            direction=0,
            range=(-1.0, 1.0),
            averaged="train_order",
            switch="order",
        ),
        Measure(
            name="causal_spike_distance",
            title="Causal SPIKE-distance",
            short_title="Causal",
            description="Causal SPIKE-distance, which uses past spikes only",
            class_path="_causal:CausalSpikeDistance",
            grouped_path="_grouped.causal:GroupedCausalDistance",
            row_dtype=np.dtype([("time_s", "<f8"), ("value", "<f8"), ("n_active", "<i4")]),
            weighting="grid",
            limit="max_silence_s",
            options=(),
            direction=-1,
            switch="causal",
        ),
    )
}

# Those that always run. Each has a summary value, a pair matrix and a chance level.
STANDARD = {name: measure for name, measure in MEASURES.items() if measure.switch is None}
