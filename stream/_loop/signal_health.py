"""Warnings about the signal that would mislead a reader of the profiles."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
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


def artifacts_by_well(spikes: Spikes) -> list[list[int]]:
    """Rows of `(well, start, end)`, where all are in well 0 with no plate."""
    wells = [0] * len(spikes.artifacts) if spikes.artifact_wells is None else spikes.artifact_wells.tolist()
    return [[well, *own] for well, own in zip(wells, spikes.artifacts.tolist(), strict=True)]


class _Note:
    """One cause's note on a plate. Wells turn up one by one, so it waits twice as long each time."""

    def __init__(self) -> None:
        self.found: set[int] = set()
        """The wells or the channels that it has yet to name."""
        self.tell: Callable[[list[int]], None] = lambda _: None
        self._due_s, self._pause_s = -math.inf, _REVIEW_S

    def send(self, now_s: float, is_last: bool) -> None:
        if self.found and (is_last or now_s >= self._due_s):
            self.tell(sorted(self.found))
            self._pause_s *= 2
            self.found, self._due_s = set(), now_s + self._pause_s


class SignalHealth:
    """Reports each troubled channel, channels that share spikes, and noise, without repeating itself.

    It judges each well alone. A well is its place in `Detector.wells`, and 0 with no plate.
    """

    def __init__(self, detector: Detector, warn: Warn) -> None:
        self._warn = warn
        self._names = list(detector.wells)
        self._well_of = np.zeros(detector.n_channels, np.int64)
        for well, channels in enumerate(detector.wells.values()):
            self._well_of[channels] = well
        self._train_wells = self._well_of[[own[0] for own in detector.train_channels]].tolist()
        self._shared = SharedSpikes(detector.n_trains, detector.sample_rate_hz, self._train_wells)
        self._waiting: list[Spikes] = []
        self._offset = 0
        self._review_at = _FIRST_REVIEW_S * detector.sample_rate_hz
        self._grouped: set[int] = set()
        self._was_probe = False
        self._noisy: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._reviewed_at = self._now = 0
        self._noisy_at: dict[int, int] = {}
        self._rose_at: dict[int, int] = {}
        self._brief = np.zeros(detector.n_channels, np.bool_)
        self._reported = {state: np.zeros(len(detector.flags), np.bool_) for state in _TROUBLE}
        self._notes: defaultdict[str, _Note] = defaultdict(_Note)

    def follow(self, spikes: Spikes, detector: Detector, offset: int) -> None:
        """For a detector that began `offset` samples in. On a plate, the watched sets are the wells."""
        self._offset, self._now = offset, offset + spikes.until_sample
        if len(spikes.artifacts) or len(spikes.shared_noise):
            self._follow_noise(spikes, detector)
        if len(spikes):
            self._waiting.append(spikes)
        if len(self._waiting) >= _BATCHES:
            self.count()
        if self._now >= self._review_at:
            self._review_at = self._now + _REVIEW_S * detector.sample_rate_hz
            self.review(detector)

    def _follow_noise(self, spikes: Spikes, detector: Detector) -> None:
        """Strong noise that sets in at once is a long artifact. A click is no rise, until it is frequent."""
        rate_hz = detector.sample_rate_hz
        for stretches, shortest, what in (
            (artifacts_by_well(spikes), detector.warmup_samples, "or the signal was lost, on most channels"),
            (spikes.shared_noise.tolist(), round(LASTING_ROW_S * rate_hz), "until it passed for spikes"),
        ):
            for place, start, end in stretches:
                well, since = place if self._names else 0, start + self._offset
                self._noisy[well].append((since, end + self._offset))
                if end - start >= shortest and since - self._rose_at.get(well, -math.inf) > _CALM_S * rate_hz:
                    self._rose_at[well] = since
                    self._note(what, [well], partial(self._tell_of_a_rise, what))

    def _tell_of_a_rise(self, what: str, wells: list[int]) -> None:
        self._warn(f"the noise rose{self._where(wells)}, {what}; {_AFTER_A_RISE}", "shared_noise")

    def _note(self, cause: str, found: Iterable[int], tell: Callable[[list[int]], None]) -> None:
        """At once, or on a plate in a review, together with the other wells that have the same cause."""
        if self._names:
            self._notes[cause].found.update(found)
            self._notes[cause].tell = tell
        else:
            tell(sorted(found))

    def _where(self, wells: Iterable[int]) -> str:
        return f" in well {listed([self._names[own] for own in sorted(set(wells))])}" if self._names else ""

    def count(self) -> None:
        """Also due before the next detector begins."""
        if self._waiting:
            samples = np.concatenate([spikes.sample for spikes in self._waiting])
            self._shared.update(
                samples + self._offset, np.concatenate([spikes.train for spikes in self._waiting])
            )
            self._waiting = []

    def review(self, detector: Detector, is_last: bool = False) -> None:
        self.count()
        self._review_channels(detector)
        self._review_noise(detector.sample_rate_hz)
        self._review_shared_spikes(detector)
        for note in self._notes.values():
            note.send(self._now / detector.sample_rate_hz, is_last)

    def mending_config(self, detector: Detector) -> str | None:
        """Config text that makes a cell count once, or None if no channels share spikes."""
        self.count()
        text = mend(self._shared, detector)
        return f"{_NOISE_FIRST}\n{text}" if text and self._noisy_at else text

    def _review_channels(self, detector: Detector) -> None:
        flags, faults = detector.flags, detector.faults
        if not faults.any():
            return
        for state, word in _TROUBLE.items():
            fresh = (flags == state) & ~self._reported[state]
            if fresh.any():
                self._reported[state] |= fresh
                self._note(word, np.flatnonzero(fresh).tolist(), partial(self._tell_of_channels, word))
        brief = (faults > 0) & ~self._brief & ~np.any(list(self._reported.values()), axis=0)
        if brief.any():
            self._brief |= brief
            word = "briefly flat, saturated or not finite"
            self._note(word, np.flatnonzero(brief).tolist(), partial(self._tell_of_channels, word))

    def _tell_of_channels(self, word: str, channels: list[int]) -> None:
        self._warn(
            f"no spikes while {word}: channel {listed(channels)}{self._where(self._well_of[channels])}"
        )

    def _review_noise(self, rate_hz: float) -> None:
        """Several sets report the same noise, so a stretch within an earlier one does not count."""
        length, shares = self._now - self._reviewed_at, {}
        for well, stretches in self._noisy.items():
            n_stretches, covered, until = 0, 0, self._reviewed_at
            for start, end in sorted(stretches):
                n_stretches += start >= until
                covered, until = covered + max(min(end, self._now) - max(start, until), 0), max(until, end)
            if length > 0 and n_stretches >= max(_FEWEST_FREQUENT, _FREQUENT_HZ * length / rate_hz):
                if self._now - self._noisy_at.get(well, -math.inf) > _CALM_S * rate_hz:
                    shares[well] = max(covered / length, 0.01)
                self._noisy_at[well] = self._now
        if shares:
            extent = f"covered {max(shares.values()):.0%} of the last {length / rate_hz:.1f} s"
            self._note(
                "frequent", shares, partial(self._tell_of_noise, "were frequent" if self._names else extent)
            )
        self._noisy.clear()
        self._reviewed_at = self._now

    def _tell_of_noise(self, extent: str, wells: list[int]) -> None:
        self._warn(
            f"shared noise or artifacts {extent}{self._where(wells)}; nothing triggers in them, and they can "
            "raise the measures. Check the ground and the reference wire, or set "
            'detector.reference = "regression"',
            "shared_noise",
        )

    def _review_shared_spikes(self, detector: Detector) -> None:
        """On a probe such channels turn up one by one, so a further warning waits for twice as many."""
        chains = self._shared.suggested_groups()
        trains = {train for chain in chains for train in chain}
        is_probe = any(len(chain) > MAX_GROUP for chain in chains)
        if trains <= self._grouped or (is_probe and self._was_probe and len(trains) < 2 * len(self._grouped)):
            return
        self._was_probe = is_probe
        self._grouped |= trains
        wells = [self._train_wells[chain[0]] for chain in chains]
        key = mending_key(self._shared, detector)
        if key == "groups":
            cure = f"consider detector.groups = [{listed(joined_groups(chains, detector), max_length=None)}]"
        else:
            cure = _CURES[key]
        share = self._shared.zero_lag_share()
        text = (
            f"some channels share spikes at zero lag{self._where(wells)}, so one cell may count as "
            f"synchrony: {share:.0%} of the coincidences beyond chance are within 0.1 ms; {cure}"
        )
        self._note("shared_spikes", wells, lambda _: self._warn(text, "shared_spikes"))
