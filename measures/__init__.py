"""Spike-train synchrony measures that run on a stream."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from synchroscope.measures._assemblies import Assembly, assemblies
    from synchroscope.measures._causal import CausalRows, CausalSpikeDistance
    from synchroscope.measures._chance.levels import Chance, chance
    from synchroscope.measures._distance.classes import IsiDistance, SpikeDistance
    from synchroscope.measures._events import PopulationEvents, population_events
    from synchroscope.measures._merged_trains import auto_mrts
    from synchroscope.measures._offline.coincidences import (
        filter_by_sync,
        latency_matrix,
        order_matrix,
        spike_order_profile,
        spike_sync,
        spike_sync_matrix,
        spike_sync_profile,
        synfire_indicator,
        train_delays,
    )
    from synchroscope.measures._offline.distances import (
        isi_distance,
        isi_distance_matrix,
        isi_distance_profile,
        isi_matrix,
        isi_profile,
        spike_distance,
        spike_distance_matrix,
        spike_distance_profile,
        spike_matrix,
        spike_profile,
    )
    from synchroscope.measures._poisson import PoissonReference, poisson_matrix, poisson_reference
    from synchroscope.measures._rows import OrderRows, Segments, SyncRows
    from synchroscope.measures._sliding import SlidingMatrix, SlidingMean
    from synchroscope.measures._sttc import sttc
    from synchroscope.measures._sync.crossing import CoincidenceWatch, Crossings
    from synchroscope.measures._sync.leaders import leader_order
    from synchroscope.measures._sync.spike_order import SpikeOrder
    from synchroscope.measures._sync.spike_sync import SpikeSync
    from synchroscope.measures._sync.sync_filter import KeptSpikes, SyncFilter

__all__ = [
    "Assembly",
    "CausalRows",
    "CausalSpikeDistance",
    "Chance",
    "CoincidenceWatch",
    "Crossings",
    "IsiDistance",
    "KeptSpikes",
    "OrderRows",
    "PoissonReference",
    "PopulationEvents",
    "Segments",
    "SlidingMatrix",
    "SlidingMean",
    "SpikeDistance",
    "SpikeOrder",
    "SpikeSync",
    "SyncFilter",
    "SyncRows",
    "assemblies",
    "auto_mrts",
    "chance",
    "filter_by_sync",
    "isi_distance",
    "isi_distance_matrix",
    "isi_distance_profile",
    "isi_matrix",
    "isi_profile",
    "latency_matrix",
    "leader_order",
    "order_matrix",
    "poisson_matrix",
    "poisson_reference",
    "population_events",
    "spike_distance",
    "spike_distance_matrix",
    "spike_distance_profile",
    "spike_matrix",
    "spike_order_profile",
    "spike_profile",
    "spike_sync",
    "spike_sync_matrix",
    "spike_sync_profile",
    "sttc",
    "synfire_indicator",
    "train_delays",
]

# Imported on first use, so that a client can read the catalogue without paying for numba.
_HOMES = {
    "_assemblies": ("Assembly", "assemblies"),
    "_causal": ("CausalRows", "CausalSpikeDistance"),
    "_chance.levels": ("Chance", "chance"),
    "_distance.classes": ("IsiDistance", "SpikeDistance"),
    "_events": ("PopulationEvents", "population_events"),
    "_merged_trains": ("auto_mrts",),
    "_offline.coincidences": (
        "filter_by_sync",
        "latency_matrix",
        "order_matrix",
        "spike_order_profile",
        "spike_sync",
        "spike_sync_matrix",
        "spike_sync_profile",
        "synfire_indicator",
        "train_delays",
    ),
    "_offline.distances": (
        "isi_distance",
        "isi_distance_matrix",
        "isi_distance_profile",
        "isi_matrix",
        "isi_profile",
        "spike_distance",
        "spike_distance_matrix",
        "spike_distance_profile",
        "spike_matrix",
        "spike_profile",
    ),
    "_poisson": ("PoissonReference", "poisson_matrix", "poisson_reference"),
    "_rows": ("OrderRows", "Segments", "SyncRows"),
    "_sliding": ("SlidingMatrix", "SlidingMean"),
    "_sttc": ("sttc",),
    "_sync.crossing": ("CoincidenceWatch", "Crossings"),
    "_sync.leaders": ("leader_order",),
    "_sync.spike_order": ("SpikeOrder",),
    "_sync.spike_sync": ("SpikeSync",),
    "_sync.sync_filter": ("KeptSpikes", "SyncFilter"),
}

if not TYPE_CHECKING:  # Hidden, so that a type checker still reports a misspelt name.

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
