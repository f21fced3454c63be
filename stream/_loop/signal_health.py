"""Warnings about the signal that would mislead a reader of the profiles."""

import math
from typing import Protocol

import numpy as np

from synchroscope.detectors import ChannelState, Detector, SharedSpikes, Spikes
from synchroscope.detectors._shared_spikes import MAX_GROUP, joined_groups, mend, mending_key
from synchroscope.detectors._stages.shared_noise import LASTING_ROW_S
from synchroscope.stream._core.errors import listed

_FIRST_REVIEW_S, _REVIEW_S = 1.0, 5.0
_BATCHES = 20
_FREQUENT_HZ, _FEWEST_FREQUENT = 1.0, 5
_CALM_S = 60.0
"""After this long without frequent artifacts, they are reported again. So is a rise of the noise."""
_AFTER_A_RISE = (
    "nothing triggers while that lasts, and it can change the measures. Check that the headstage, the ground "
    "and the reference wire are connected, and look for chewing or movement. If all channels show the same "
    'noise, set detector.reference = "regression"'
)
_NOISE_FIRST = (
    "# Shared noise was frequent, and can pass for shared spikes. Remove it first, and check again."
)
_CURES = {
    "radius_um": "raise detector.radius_um",
    "reference": 'all of them share alike, as in shared noise; set detector.reference = "regression"',
    "positions_um": "give the probe's positions in [probe] file, or run synchroscope check for an estimate",
}
_TROUBLE = {
    ChannelState.FLAT: "flat",
    ChannelState.SATURATED: "saturated",
    ChannelState.NON_FINITE: "not finite",
}


class Warn(Protocol):
    def __call__(self, text: str, kind: str | None = None, /) -> None: ...


class SignalHealth:
    """Reports each troubled channel, channels that share spikes, and noise, without repeating itself."""

    def __init__(self, detector: Detector, warn: Warn) -> None:
        self._warn = warn
        self._shared = SharedSpikes(detector.n_trains, detector.sample_rate_hz)
        self._waiting: list[Spikes] = []
        self._offset = 0
        self._review_at = _FIRST_REVIEW_S * detector.sample_rate_hz
        self._grouped: set[int] = set()
        self._was_probe = False
        self._noisy: list[list[int]] = []
        self._reviewed_at = self._now = 0
        self._noisy_at = self._rose_at = -math.inf
        self._brief = np.zeros(detector.n_channels, np.bool_)
        self._reported = {state: np.zeros(len(detector.flags), np.bool_) for state in _TROUBLE}

    def follow(self, spikes: Spikes, detector: Detector, offset: int) -> None:
        """For a detector that began `offset` samples in."""
        self._offset, self._now = offset, offset + spikes.until_sample
        if len(spikes.artifacts) or len(spikes.shared_noise):
            self._noisy += (np.concatenate([spikes.artifacts, spikes.shared_noise[:, 1:]]) + offset).tolist()
            self._note_rises(spikes, detector)
        if len(spikes):
            self._waiting.append(spikes)
        if len(self._waiting) >= _BATCHES:
            self.count()
        if self._now >= self._review_at:
            self._review_at = self._now + _REVIEW_S * detector.sample_rate_hz
            self.review(detector)

    def _note_rises(self, spikes: Spikes, detector: Detector) -> None:
        """Strong noise that sets in at once is a long artifact. A click is no rise, until it is frequent."""
        rate_hz = detector.sample_rate_hz
        for stretches, shortest, what in (
            (spikes.artifacts, detector.warmup_samples, "or the signal was lost, on most channels"),
            (spikes.shared_noise[:, 1:], round(LASTING_ROW_S * rate_hz), "until it passed for spikes"),
        ):
            for start, end in (stretches + self._offset).tolist():
                if end - start >= shortest and start - self._rose_at > _CALM_S * rate_hz:
                    self._rose_at = start
                    self._warn(f"the noise rose, {what}; {_AFTER_A_RISE}", "shared_noise")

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
        self._review_channels(detector)
        self._review_noise(detector.sample_rate_hz)
        self._review_shared_spikes(detector)

    def mending_config(self, detector: Detector) -> str | None:
        """Config text that makes a cell count once, or None if no channels share spikes."""
        self.count()
        text = mend(self._shared, detector)
        return f"{_NOISE_FIRST}\n{text}" if text and self._noisy_at > -math.inf else text

    def _review_channels(self, detector: Detector) -> None:
        flags, faults = detector.flags, detector.faults
        if not faults.any():
            return
        for state, word in _TROUBLE.items():
            fresh = (flags == state) & ~self._reported[state]
            if fresh.any():
                self._reported[state] |= fresh
                self._warn(f"no spikes while {word}: channel {listed(np.flatnonzero(fresh).tolist())}")
        brief = (faults > 0) & ~self._brief & ~np.any(list(self._reported.values()), axis=0)
        if brief.any():
            self._brief |= brief
            channels_text = listed(np.flatnonzero(brief).tolist())
            self._warn(f"no spikes while briefly flat, saturated or not finite: channel {channels_text}")

    def _review_noise(self, rate_hz: float) -> None:
        """Several sets report the same noise, so a stretch within an earlier one does not count."""
        n_stretches, covered, until = 0, 0, self._reviewed_at
        for start, end in sorted(self._noisy):
            n_stretches += start >= until
            covered, until = covered + max(min(end, self._now) - max(start, until), 0), max(until, end)
        length = self._now - self._reviewed_at
        if length > 0 and n_stretches >= max(_FEWEST_FREQUENT, _FREQUENT_HZ * length / rate_hz):
            if self._now - self._noisy_at > _CALM_S * rate_hz:
                self._warn(
                    f"shared noise or artifacts covered {max(covered / length, 0.01):.0%} of the last "
                    f"{length / rate_hz:.1f} s; nothing triggers in them, and they can raise the measures. "
                    'Check the ground and the reference wire, or set detector.reference = "regression"',
                    "shared_noise",
                )
            self._noisy_at = self._now
        self._noisy, self._reviewed_at = [], self._now

    def _review_shared_spikes(self, detector: Detector) -> None:
        """On a probe such channels turn up one by one, so a further warning waits for twice as many."""
        chains = self._shared.suggested_groups()
        trains = {train for chain in chains for train in chain}
        is_probe = any(len(chain) > MAX_GROUP for chain in chains)
        if trains <= self._grouped or (is_probe and self._was_probe and len(trains) < 2 * len(self._grouped)):
            return
        key = mending_key(self._shared, detector)
        if key == "groups":
            cure = f"consider detector.groups = [{listed(joined_groups(chains, detector), max_length=None)}]"
        else:
            cure = _CURES[key]
        self._was_probe = is_probe
        self._grouped |= trains
        share = self._shared.zero_lag_share()
        self._warn(
            "some channels share spikes at zero lag, so one cell may count as synchrony: "
            f"{share:.0%} of the coincidences beyond chance are within 0.1 ms; {cure}",
            "shared_spikes",
        )
