"""Causal spike and event detectors."""

from ._adaptive import AdaptiveThreshold
from ._detector import Detector
from ._energy import EnergyOperator
from ._events import Extremum, ZeroCrossing
from ._intracellular import ActionPotential
from ._shared import SharedSpikes
from ._spikes import ChannelState, Spikes
from ._static import StaticThreshold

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
