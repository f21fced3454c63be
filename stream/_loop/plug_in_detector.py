"""A lab's own detector: checked, and on a plate made once for each well."""

from collections.abc import Callable, Iterable, Set
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors import Detector, Spikes
from synchroscope.detectors._setup.groups import Wells, channel_list, check_groups
from synchroscope.measures._checks import SpikeGate
from synchroscope.stream._core.errors import UserError

_BY_CHANNEL = ("positions_um", "shanks", "adc_groups")


class SpikeDetector(Protocol):
    """A class that is made for each stretch between gaps, from `n_channels`, `sample_rate_hz` and its keys.

    It is also given `uv_per_unit`, if it has that argument. Its samples count from the first that it gets.
    """

    train_channels: list[list[int]]
    """The channels of each train."""

    def update(self, chunk: NDArray[Any]) -> Spikes:
        """Take `(samples, channels)`, and return the spikes that are now certain."""

    def finish(self) -> Spikes:
        """Return the remaining spikes."""


class PlugInDetector:
    """A lab's detector. The kernels downstream trust the order and the range of what they are given."""

    def __init__(self, make: Callable[[], SpikeDetector]) -> None:
        self._make = make
        try:
            self._detector: SpikeDetector | None = make()
            self.train_channels = [list(map(int, own)) for own in self._detector.train_channels]
        except ValueError:
            raise
        except (Exception, SystemExit) as error:
            raise UserError(f"the detector could not be made ({error!r:.200}); mend the plug-in") from error
        self._begin()

    def restart(self) -> None:
        self._detector = None
        self._begin()

    def update(self, chunk: NDArray[Any]) -> Spikes:
        self._n_samples += len(chunk)
        return self._checked(lambda detector: detector.update(chunk))

    def finish(self) -> Spikes:
        return self._checked(lambda detector: detector.finish())

    def _begin(self) -> None:
        self._gate, self._n_samples = SpikeGate(len(self.train_channels), 0.0), 0

    def _checked(self, call: Callable[[SpikeDetector], Spikes]) -> Spikes:
        self._detector = self._detector or self._make()
        spikes = call(self._detector)
        if spikes.until_sample > self._n_samples:
            raise ValueError(f"until_sample is {spikes.until_sample} after {self._n_samples} samples")
        if not len(spikes.sample) == len(spikes.channel) == len(spikes.amplitude):
            raise ValueError("the columns of its spikes differ in length")
        self._gate.admit(spikes.sample, spikes.train, max(0, spikes.until_sample))
        return spikes


class PlugInByWell:
    """Gives what a built-in detector with `wells` would. Each plug-in counts its well's channels from 0."""

    def __init__(
        self,
        make: Callable[[int, dict[str, Any]], SpikeDetector],
        n_channels: int,
        options: dict[str, Any],
        wells: Wells,
        excluded: Set[int],
    ) -> None:
        _check_options(options, n_channels, wells)
        self.wells = {name: list(own) for name, own in wells.items() if not excluded >= set(own)}
        self._channels = [np.array(own, np.int32) for own in self.wells.values()]
        self._detectors = [
            PlugInDetector(partial(_watching, make, len(own), _in_well(options, own)))
            for own in self.wells.values()
        ]
        self.train_channels = [
            channels[own].tolist()
            for channels, detector in zip(self._channels, self._detectors, strict=True)
            for own in detector.train_channels
        ]
        self._first_trains = np.cumsum([0, *(len(own.train_channels) for own in self._detectors)])
        self._waiting: list[list[NDArray[Any]]] = []
        """The columns of spikes that lie beyond the watermark of a slower well."""

    def restart(self) -> None:
        self._waiting = []
        for detector in self._detectors:
            detector.restart()

    def update(self, chunk: NDArray[Any]) -> Spikes:
        pairs = zip(self._detectors, self._channels, strict=True)
        return self._joined([detector.update(chunk.take(own, axis=1)) for detector, own in pairs], min)

    def finish(self) -> Spikes:
        return self._joined([detector.finish() for detector in self._detectors], max)

    def _joined(self, parts: list[Spikes], until_of: Callable[[Iterable[int]], int]) -> Spikes:
        found = [
            [own.sample, channels[own.channel], own.train + first, own.amplitude]
            for own, channels, first in zip(parts, self._channels, self._first_trains, strict=False)
        ]
        columns = [np.concatenate(own) for own in zip(*self._waiting, *found, strict=True)]
        until, order = until_of(own.until_sample for own in parts), np.lexsort((columns[2], columns[0]))
        n_due = np.count_nonzero(columns[0] < until) if until_of is min else len(order)
        self._waiting = [[column[order[n_due:]] for column in columns]]
        sample, channel, train, amplitude = (column[order[:n_due]] for column in columns)
        places, still_open = np.arange(len(parts)), [own.artifact_since for own in parts]
        spikes = Spikes(sample, channel, train, amplitude, until)
        spikes.artifacts = np.concatenate([own.artifacts for own in parts])
        spikes.artifact_wells = places.repeat([len(own.artifacts) for own in parts])
        spikes.open_artifacts = {place: since for place, since in enumerate(still_open) if since >= 0}
        spikes.artifact_since = min(spikes.open_artifacts.values(), default=-1)
        spikes.shared_noise = np.concatenate([own.shared_noise for own in parts])
        spikes.shared_noise[:, 0] = places.repeat([len(own.shared_noise) for own in parts])
        return spikes


def _watching(
    make: Callable[[int, dict[str, Any]], SpikeDetector], n_channels: int, options: dict[str, Any]
) -> SpikeDetector:
    """A subclass of a built-in detector keeps its guard against shared noise."""
    if isinstance(detector := make(n_channels, options), Detector):
        detector.watch_shared_noise([range(n_channels)])
    return detector


def _check_options(options: dict[str, Any], n_channels: int, wells: Wells) -> None:
    """What no plug-in can see in its own well's part of them."""
    check_groups(
        [channel_list("each of groups", own, n_channels) for own in options.get("groups") or ()], wells
    )
    for key in _BY_CHANNEL:
        if options.get(key) is not None and len(options[key]) != n_channels:
            raise ValueError(f"{key} must have an entry for each of the {n_channels} channels")


def _in_well(options: dict[str, Any], channels: list[int]) -> dict[str, Any]:
    """The options that name the rig's channels, in the numbers of one well."""
    places = {channel: place for place, channel in enumerate(channels)}

    def renumbered(some: Iterable[int]) -> list[int]:
        return [places[channel] for channel in some if channel in places]

    own = {key: [options[key][c] for c in channels] for key in _BY_CHANNEL if options.get(key) is not None}
    if options.get("groups"):
        own["groups"] = list(filter(None, map(renumbered, options["groups"])))
    if options.get("exclude"):
        own["exclude"] = renumbered(options["exclude"])
    return options | own
