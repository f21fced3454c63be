"""Spike-train synchrony measures that run on a stream."""

from ._causal import CausalRows, CausalSpikeDistance
from ._distances import IsiDistance, SpikeDistance
from ._poisson import PoissonReference, poisson_matrix, poisson_reference
from ._segments import Segments
from ._sliding_matrix import SlidingMatrix
from ._sliding_mean import SlidingMean
from ._sync import SpikeSync, SyncRows
from ._watch import CoincidenceWatch, Crossings
from ._whole import (
    isi_distance,
    isi_matrix,
    isi_profile,
    spike_distance,
    spike_matrix,
    spike_profile,
    spike_sync,
    spike_sync_matrix,
    spike_sync_profile,
)

__all__ = [
    "CausalRows",
    "CausalSpikeDistance",
    "CoincidenceWatch",
    "Crossings",
    "IsiDistance",
    "PoissonReference",
    "Segments",
    "SlidingMatrix",
    "SlidingMean",
    "SpikeDistance",
    "SpikeSync",
    "SyncRows",
    "isi_distance",
    "isi_matrix",
    "isi_profile",
    "poisson_matrix",
    "poisson_reference",
    "spike_distance",
    "spike_matrix",
    "spike_profile",
    "spike_sync",
    "spike_sync_matrix",
    "spike_sync_profile",
]
