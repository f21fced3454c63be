"""Causal spike and event detectors."""

from synchroscope.detectors._detector import Detector
from synchroscope.detectors._kinds import (
    ActionPotential,
    AdaptiveThreshold,
    EnergyOperator,
    Extremum,
    StaticThreshold,
    ZeroCrossing,
)
from synchroscope.detectors._shared_spikes import SharedSpikes
from synchroscope.detectors._spikes import ChannelState, Spikes

DETECTORS: dict[str, type[Detector]] = {
    "adaptive": AdaptiveThreshold,
    "static": StaticThreshold,
    "energy": EnergyOperator,
    "zero_crossing": ZeroCrossing,
    "extremum": Extremum,
    "intracellular": ActionPotential,
}

__all__ = [
    "DETECTORS",
    "ActionPotential",
    "AdaptiveThreshold",
    "ChannelState",
    "Detector",
    "EnergyOperator",
    "Extremum",
    "SharedSpikes",
    "Spikes",
    "StaticThreshold",
    "ZeroCrossing",
]
