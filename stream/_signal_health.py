"""Warnings about the signal that would mislead a reader of the profiles."""

from collections.abc import Callable

import numpy as np

from synchroscope.detectors import ChannelState, Detector, SharedSpikes, Spikes
from synchroscope.stream._lists import listed

_FIRST_REVIEW_S, _REVIEW_S = 1.0, 5.0
_BATCHES = 20
_TROUBLE = {
    ChannelState.FLAT: "flat",
    ChannelState.SATURATED: "saturated",
    ChannelState.NON_FINITE: "not finite",
}


class SignalHealth:
    """Reports each troubled channel, and each group that shares spikes, once."""

    def __init__(self, detector: Detector, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._shared = SharedSpikes(detector.n_trains, detector.sample_rate_hz)
        self._waiting: list[Spikes] = []
        self._offset = 0
        self._review_at = _FIRST_REVIEW_S * detector.sample_rate_hz
        self._grouped: set[int] = set()
        self._brief = np.zeros(detector.n_channels, np.bool_)
        self._reported = {state: np.zeros(len(detector.flags), np.bool_) for state in _TROUBLE}

    def follow(self, spikes: Spikes, detector: Detector, offset: int) -> None:
        """For a detector that began `offset` samples in."""
        self._offset = offset
        if len(spikes):
            self._waiting.append(spikes)
        if len(self._waiting) >= _BATCHES:
            self.count()
        if offset + spikes.until_sample >= self._review_at:
            self._review_at = offset + spikes.until_sample + _REVIEW_S * detector.sample_rate_hz
            self.review(detector)

    def count(self) -> None:
        """Also due before the next detector begins."""
        if self._waiting:
            samples = np.concatenate([spikes.sample for spikes in self._waiting])
            self._shared.update(
                samples + self._offset, np.concatenate([spikes.train for spikes in self._waiting])
            )
            self._waiting = []

    def review(self, detector: Detector) -> None:
        self.count()
        for state, word in _TROUBLE.items():
            fresh = (detector.flags == state) & ~self._reported[state]
            if fresh.any():
                self._reported[state] |= fresh
                self._warn(f"no spikes while {word}: channel {listed(np.flatnonzero(fresh).tolist())}")
        brief = (detector.faults > 0) & ~self._brief & ~np.any(list(self._reported.values()), axis=0)
        if brief.any():
            self._brief |= brief
            channels_text = listed(np.flatnonzero(brief).tolist())
            self._warn(f"no spikes while briefly flat, saturated or not finite: channel {channels_text}")
        groups = self._shared.suggested_groups()
        if not self._grouped.issuperset(train for group in groups for train in group):
            self._grouped.update(*groups)
            own = detector.train_channels
            channels = [sorted(channel for train in group for channel in own[train]) for group in groups]
            self._warn(
                "some channels share spikes at zero lag, so one cell may count as synchrony; "
                f"consider detector.groups = [{listed(channels, max_length=None)}]"
            )
