"""Lab Streaming Layer, through pylsl."""

import math
import os
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError, require
from synchroscope.stream._items import Break, Item, Malformed, Notice, Voltage
from synchroscope.stream._wire import MAX_CHANNELS, MAX_RATE_HZ
from synchroscope.stream.sources._channels import chosen_channels, warn_of_auxiliaries
from synchroscope.stream.sources._lsl_counter import Run, SampleCounter

_THIS_MACHINE_ONLY = """
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
[ports]
IPv6 = disable
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""
_BUFFER_S = 10
_PULL_VALUES = 2**18
_MAX_TIMESTAMP_S = 1e11
_SEARCH_STEP_S = 0.05
_SETTLE_S = 1.0  # For every stream to answer, so that the quickest is not taken for the only one.
_CONNECT_S = 5.0


class _Inlet:
    """One connection to one stream. Raises pylsl's LostError when the stream goes."""

    def __init__(
        self, pylsl: Any, info: Any, channels: list[int] | None, uv_per_unit: float, min_gap_s: float
    ):
        self._pylsl = pylsl
        # Recovery would hide a restart.
        self._inlet = pylsl.StreamInlet(info, max_buflen=_BUFFER_S, recover=False)
        self._channels = channels
        self._uv_per_unit = uv_per_unit
        self._rate_hz = float(info.nominal_srate())
        self._max_samples = _PULL_VALUES // info.channel_count()
        self._counter = SampleCounter(self._rate_hz, min_gap_s)
        self._held: list[NDArray[Any]] = []
        self._connect_by: float | None = time.monotonic() + _CONNECT_S

    def read(self, timeout_s: float) -> list[Item]:
        if self._connect_by is not None:
            try:
                info = self._inlet.info(timeout_s)
            except self._pylsl.util.TimeoutError:
                if time.monotonic() > self._connect_by:
                    raise self._pylsl.util.LostError from None
                return []
            self._connect_by = None
            return self._check_labels(info)
        samples, timestamps_s = self._inlet.pull_chunk(
            timeout_s, self._max_samples, min_samples=1, as_numpy=True
        )
        if not len(timestamps_s):
            return []
        if not (np.abs(timestamps_s) < _MAX_TIMESTAMP_S).all():
            return [Malformed("an LSL chunk has timestamps that are not finite, or not seconds")]
        if self._channels is not None:
            samples = samples[:, self._channels]
        kept = samples.dtype in (np.int16, np.float32)
        self._held.append(np.array(samples, samples.dtype if kept else np.float64, order="C"))
        return self._voltages(self._counter.update(timestamps_s))

    def finish(self) -> list[Item]:
        return self._voltages(self._counter.finish())

    def _voltages(self, runs: list[Run]) -> list[Item]:
        if not runs:
            return []
        samples = self._held[0] if len(self._held) == 1 else np.concatenate(self._held)
        items: list[Item] = []
        for run in runs:
            if run.after_reset:
                items.append(Break("the LSL stream's clock was reset"))
            items.append(
                Voltage(samples[: run.n_samples], run.first_sample, self._rate_hz, self._uv_per_unit)
            )
            samples = samples[run.n_samples :]
        self._held = [samples] if len(samples) else []
        return items

    def _check_labels(self, info: Any) -> list[Item]:
        labels = {}
        entry = info.desc().child("channels").child("channel")
        for channel in range(info.channel_count()):
            if self._channels is None or channel in self._channels:
                labels[channel] = entry.child_value("label")
            entry = entry.next_sibling("channel")
        return warn_of_auxiliaries(labels)


class LslSource:
    """The one regularly sampled, numeric stream that matches `name`, `type` and `source_id`.

    Streams are sought on this machine, unless `network` is set or LSLAPICFG names a configuration; liblsl
    settles that once a process. Sample 0 is the first received. `min_gap_s` is the least step in the
    timestamps that can count as a loss, beyond their observed jitter.
    """

    def __init__(
        self,
        name: str | None = None,
        type: str | None = None,
        source_id: str | None = None,
        channels: list[int | str] | None = None,
        uv_per_unit: float = 1.0,
        min_gap_s: float = 0.0,
        network: bool = False,
    ) -> None:
        self._channels = chosen_channels(channels)
        if not 0 < uv_per_unit < math.inf:
            raise UserError(f"source.uv_per_unit is {uv_per_unit}; give a positive number, 1e6 for volts")
        if not 0 <= min_gap_s < math.inf:
            raise UserError(f"source.min_gap_s is {min_gap_s}; give 0 or more seconds")
        try:
            self._pylsl = require("pylsl", "lsl", "An LSL source")
        except RuntimeError as error:
            raise UserError("pylsl cannot load liblsl; install it, and name it in PYLSL_LIB") from error
        if not network and "LSLAPICFG" not in os.environ:
            self._pylsl.set_config_content(_THIS_MACHINE_ONLY)
        wanted = {"name": name, "type": type, "source_id": source_id}
        self._wanted = {key: value for key, value in wanted.items() if value is not None}
        self._uv_per_unit, self._min_gap_s = uv_per_unit, min_gap_s
        self.description = " ".join(["lsl", *(f"{key}={value!r}" for key, value in self._wanted.items())])
        self._search()

    def _search(self) -> None:
        self._inlet: _Inlet | None = None
        self._resolver = self._pylsl.ContinuousResolver()
        self._choose_at: float | None = None
        self._said = ""

    def read(self, timeout_s: float) -> list[Item]:
        deadline = time.monotonic() + timeout_s
        while True:
            items = self._step(max(0.0, deadline - time.monotonic()))
            if items or time.monotonic() >= deadline:
                return items

    def _step(self, timeout_s: float) -> list[Item]:
        if self._inlet is None:
            time.sleep(min(timeout_s, _SEARCH_STEP_S))
            return self._choose(self._resolver.results())
        try:
            return self._inlet.read(timeout_s)
        except (self._pylsl.util.LostError, self._pylsl.util.InternalError):
            items = self._inlet.finish()
            self._search()
            return [
                *items,
                Notice("the LSL stream was lost; looking for it"),
                Break("the LSL stream was lost"),
            ]

    def _choose(self, streams: list[Any]) -> list[Item]:
        if not streams:
            self._choose_at = None
            return []
        self._choose_at = self._choose_at or time.monotonic() + _SETTLE_S
        if time.monotonic() < self._choose_at:
            return []
        # Matched here, since the resolver would read a quote in a name as part of its query.
        matches = [
            info
            for info in streams
            if all(getattr(info, key)() == value for key, value in self._wanted.items())
            and self._pylsl.cf_string != info.channel_format() != self._pylsl.cf_undefined
            and 1 <= info.nominal_srate() <= MAX_RATE_HZ
        ]
        if len(matches) != 1:
            found = ", ".join(sorted(f"{info.name()!r:.40} ({info.type()!r:.20})" for info in streams)[:8])
            problem = (
                f"{len(matches)} regularly sampled numeric LSL streams match, among {found}; "
                "pick one with source.name, source.type or source.source_id"
            )
        elif not (needed := max(self._channels or [0]) + 1) <= matches[0].channel_count() <= MAX_CHANNELS:
            problem = (
                f"the LSL stream has {matches[0].channel_count()} channels, and {needed} to {MAX_CHANNELS} "
                "are needed; check source.channels, which counts from 0"
            )
        else:
            self._inlet = _Inlet(self._pylsl, matches[0], self._channels, self._uv_per_unit, self._min_gap_s)
            self._resolver = None
            return []
        said, self._said = self._said, problem
        return [] if said == problem else [Notice(problem)]

    def finish(self) -> list[Item]:
        return self._inlet.finish() if self._inlet else []

    def close(self) -> None:
        """pylsl disconnects when its objects are dropped."""
        self._inlet = self._resolver = None
