"""Spike-train synchrony measures that run on a stream."""

from ._causal import CausalRows, CausalSpikeDistance
from ._distances import IsiDistance, SpikeDistance
from ._poisson import PoissonReference, poisson_matrix, poisson_reference
from ._segments import Segments
from ._sync import SpikeSync, SyncRows
from ._watch import CoincidenceWatch, Crossings

__all__ = [
    "CausalRows",
    "CausalSpikeDistance",
    "CoincidenceWatch",
    "Crossings",
    "IsiDistance",
    "PoissonReference",
    "Segments",
    "SpikeDistance",
    "SpikeSync",
    "SyncRows",
    "poisson_matrix",
    "poisson_reference",
]
