"""Causal spike and event detectors."""

from ._spikes import ChannelState, Spikes

__all__ = ["ChannelState", "Spikes"]
