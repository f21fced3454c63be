"""The `lsl` source: Lab Streaming Layer, through pylsl."""

import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream._core.items import Break, Item, Malformed, Notice, Voltage
from synchroscope.stream._core.limits import MAX_CHANNELS, MAX_RATE_HZ
from synchroscope.stream.sources._channels import chosen_channels, warn_of_auxiliaries
from synchroscope.stream.sources._timestamps import RateMeter, SampleCounter, SampleRange

_SEARCH_STEP_S = 0.05
_SETTLE_S = 1.0  # For every stream to answer, so that the quickest is not taken for the only one.
_SILENT_S = 2.0
_BUFFER_S = 10
_PULL_VALUES = 2**18
_MAX_TIMESTAMP_S = 1e11
_CONNECT_S = 5.0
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
_OWN_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


class _Inlet:
    """One connection, which raises pylsl's LostError when it closes. `heard_s` is when samples last came."""

    def __init__(
        self, pylsl: Any, info: Any, channels: list[int] | None, uv_per_unit: float, min_gap_s: float
    ):
        self.uid, self.heard_s = info.uid(), time.perf_counter()
        self._pylsl = pylsl
        # Recovery would hide a restart.
        self._inlet = pylsl.StreamInlet(info, max_buflen=_BUFFER_S, recover=False)
        self._channels = channels
        self._uv_per_unit = uv_per_unit
        self._meter = RateMeter(float(info.nominal_srate()))
        self._max_samples = _PULL_VALUES // info.channel_count()
        self._counter = SampleCounter(self._meter.rate_hz, min_gap_s)
        self._held: list[NDArray[Any]] = []
        self._held_s: NDArray[np.float64] = np.empty(0)
        self._connect_by: float | None = time.perf_counter() + _CONNECT_S

    def read(self, timeout_s: float) -> list[Item]:
        if self._connect_by is not None:
            try:
                info = self._inlet.info(timeout_s)
            except self._pylsl.util.TimeoutError:
                if time.perf_counter() > self._connect_by:
                    raise self._pylsl.util.LostError from None
                return []
            self._connect_by = None
            return self._check_labels(info)
        samples, timestamps_s = self._inlet.pull_chunk(
            timeout_s, self._max_samples, min_samples=1, as_numpy=True
        )
        if not len(timestamps_s):
            return []
        self.heard_s = time.perf_counter()
        if not (np.abs(timestamps_s) < _MAX_TIMESTAMP_S).all():
            return [Malformed("an LSL chunk has timestamps that are not finite, or not seconds")]
        if self._channels is not None:
            samples = samples[:, self._channels]
        kept = samples.dtype in (np.int16, np.float32)
        self._held.append(np.array(samples, samples.dtype if kept else np.float64, order="C"))
        self._held_s = np.concatenate([self._held_s, timestamps_s])
        return self._voltages(self._counter.update(timestamps_s))

    def finish(self) -> list[Item]:
        return self._voltages(self._counter.finish())

    def _voltages(self, ranges: list[SampleRange]) -> list[Item]:
        if not ranges:
            return []
        samples = self._held[0] if len(self._held) == 1 else np.concatenate(self._held)
        items: list[Item] = []
        for span in ranges:
            if span.after_reset:
                items.append(Break("the LSL stream's clock was reset"))
                self._meter.restart()
            items.append(
                Voltage(samples[: span.n_samples], span.first_sample, self._meter.rate_hz, self._uv_per_unit)
            )
            if self._meter.update(span.first_sample, self._held_s[: span.n_samples]):
                change = f"the LSL stream's true rate is {self._meter.rate_hz:.6g} Hz"
                items += [Notice(f"{change}, which is used from now on"), Break(change)]
            samples, self._held_s = samples[span.n_samples :], self._held_s[span.n_samples :]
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
        self._pylsl, self._warnings = _load_pylsl(network)
        wanted = {"name": name, "type": type, "source_id": source_id}
        self._wanted = {key: value for key, value in wanted.items() if value is not None}
        self._uv_per_unit, self._min_gap_s = uv_per_unit, min_gap_s
        self.description = " ".join(["lsl", *(f"{key}={value!r}" for key, value in self._wanted.items())])
        self._inlet: _Inlet | None = None
        self._resolver: Any = None
        self._choose_at: float | None = None
        self._said = ""

    def read(self, timeout_s: float) -> list[Item]:
        if self._warnings:
            return [Notice(self._warnings.pop())]
        deadline = time.perf_counter() + timeout_s
        while True:
            items = self._step(max(0.0, deadline - time.perf_counter()))
            if items or time.perf_counter() >= deadline:
                return items

    def _step(self, timeout_s: float) -> list[Item]:
        if self._inlet is None:
            self._resolver = self._resolver or self._pylsl.ContinuousResolver()
            time.sleep(min(timeout_s, _SEARCH_STEP_S))
            return self._choose(self._resolver.results())
        try:
            items = self._inlet.read(timeout_s)
            if not self._has_vanished(self._inlet):
                return items
        except (self._pylsl.util.LostError, self._pylsl.util.InternalError):
            items = []
        items += self._inlet.finish()
        self._inlet, self._resolver, self._choose_at, self._said = None, None, None, ""
        return [*items, Notice("the LSL stream was lost; looking for it"), Break("the LSL stream was lost")]

    def _has_vanished(self, inlet: _Inlet) -> bool:
        """A sender that loses power never closes. One that only pauses still answers a search."""
        now_s = time.perf_counter()
        if now_s - inlet.heard_s < _SILENT_S:
            self._resolver = self._choose_at = None
            return False
        self._resolver = self._resolver or self._pylsl.ContinuousResolver()
        self._choose_at = self._choose_at or now_s + 2 * _SETTLE_S
        return now_s > self._choose_at and all(info.uid() != inlet.uid for info in self._resolver.results())

    def _choose(self, streams: list[Any]) -> list[Item]:
        if not streams:
            self._choose_at = None
            return []
        self._choose_at = self._choose_at or time.perf_counter() + _SETTLE_S
        if time.perf_counter() < self._choose_at:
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
            self._resolver = self._choose_at = None
            return []
        said, self._said = self._said, problem
        return [] if said == problem else [Notice(problem)]

    def finish(self) -> list[Item]:
        return self._inlet.finish() if self._inlet else []

    def close(self) -> None:
        """pylsl disconnects when its objects are dropped."""
        self._inlet = self._resolver = None


def _load_pylsl(network: bool) -> tuple[Any, list[str]]:
    """Returns the module and any warnings. Nothing is sent."""
    try:
        pylsl = require("pylsl", "lsl", "An LSL source")
    except RuntimeError as error:
        raise UserError("pylsl cannot load liblsl; install it, and name it in PYLSL_LIB") from error
    if network or "LSLAPICFG" in os.environ:
        return pylsl, []
    try:
        pylsl.set_config_content(_THIS_MACHINE_ONLY)
    except NotImplementedError:
        raise UserError(
            "liblsl before 1.17.7 cannot be kept to this machine; update it, or set source.network = true"
        ) from None
    paths = [Path(os.path.expanduser(name)).absolute() for name in _OWN_FILES]
    return pylsl, [
        f"{path} is not used, since the search keeps to this machine; set source.network = true to use it"
        for path in paths
        if os.path.isfile(path)
    ][:1]
