"""Spike-train synchrony measures that run on a stream."""

from ._causal import CausalRows, CausalSpikeDistance
from ._sync import SpikeSync, SyncRows
from ._watch import CoincidenceWatch, Crossings

__all__ = [
    "CausalRows",
    "CausalSpikeDistance",
    "CoincidenceWatch",
    "Crossings",
    "SpikeSync",
    "SyncRows",
]
