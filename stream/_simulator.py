"""A simulated rig with known spike times."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Voltage
from synchroscope.stream._wire import MAX_CHANNELS

Story = Literal["paper", "volleys", "poisson"]
Times = NDArray[np.floating]

_PERIOD_S = 16
_BLOCK_S = 0.01
_UV_PER_UNIT = 0.195
_NOISE_UV = 10.0
_FIELD_HZ, _FIELD_UV = np.array([1.25, 7.0, 38.0]), np.array([150.0, 90.0, 20.0])
_REFRACTORY_S = 0.003


class Simulator:
    """One cell a channel, on noise and a slow field potential. The same seed gives the same samples.

    Each story repeats every 16 s. `paper` is a background with four volleys of growing jitter, then
    rising synchrony; `volleys` adds one of 1 ms jitter to the background in the middle of each second;
    `poisson` is the background alone. `dead_channels` are flat: by default the last one, in `paper`.
    """

    def __init__(
        self,
        n_channels: int = 50,
        sample_rate_hz: float = 30_000.0,
        *,
        story: Story = "paper",
        rate_hz: float = 5.0,
        dead_channels: Sequence[int] | None = None,
        seed: int = 0,
    ) -> None:
        if dead_channels is None:
            dead_channels = [n_channels - 1] if story == "paper" and n_channels > 4 else []
        if not (
            1 <= n_channels <= MAX_CHANNELS and 5000 <= sample_rate_hz <= 100_000 and 0 <= rate_hz <= 200
        ):
            raise UserError(
                f"simulate 1 to {MAX_CHANNELS} channels, sampled at 5 to 100 kHz, firing at up to 200 Hz"
            )
        if story not in ("paper", "volleys", "poisson") or seed < 0:
            raise UserError("the simulator's story is paper, volleys or poisson, and its seed is 0 or more")
        if not all(0 <= channel < n_channels for channel in dead_channels):
            raise UserError(f"dead_channels must lie between 0 and {n_channels - 1}")
        self.n_channels, self.sample_rate_hz = n_channels, float(sample_rate_hz)
        self._story, self._rate_hz, self._seed = story, rate_hz, seed
        self._dead = list(dead_channels)
        self._alive = np.setdiff1d(np.arange(n_channels), self._dead)
        self._period = round(_PERIOD_S * sample_rate_hz)
        self._block = round(_BLOCK_S * sample_rate_hz)
        self._period_spikes = lru_cache(maxsize=4)(self._draw_period)

        rng = np.random.default_rng([seed, 0])
        self._noise = rng.standard_normal(2**20 + self._block * n_channels, np.float32)
        self._noise *= _NOISE_UV / _UV_PER_UNIT
        self._field_gain = rng.uniform(0.7, 1.3, n_channels).astype(np.float32) / _UV_PER_UNIT
        self._lags = np.arange(-round(0.001 * sample_rate_hz), round(0.002 * sample_rate_hz))
        lag_ms = 1000 * self._lags / sample_rate_hz / rng.uniform(0.85, 1.2, (n_channels, 1))
        shape = 0.3 * np.exp(-(((lag_ms - 0.55) / 0.4) ** 2)) - np.exp(-((lag_ms / 0.17) ** 2))
        self._waveforms = (shape * rng.uniform(140, 260, (n_channels, 1)) / _UV_PER_UNIT).astype(np.float32)

    def spikes(self, start_sample: int, stop_sample: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The true (sample of the trough, channel) of the spikes in this range, in time order."""
        found = [np.empty((2, 0), np.int64)]
        for period in range(max(0, start_sample) // self._period, (stop_sample - 1) // self._period + 1):
            spikes = self._period_spikes(period)
            found.append(spikes[:, slice(*spikes[0].searchsorted([start_sample, stop_sample]))])
        samples, channels = np.concatenate(found, axis=1)
        return samples, channels

    def chunks(self, chunk_s: float = 0.005, duration_s: float = math.inf) -> Iterator[Voltage]:
        """int16 voltage from sample 0. The samples do not depend on `chunk_s`."""
        size = max(1, round(chunk_s * self.sample_rate_hz))
        stop = duration_s * self.sample_rate_hz - 0.5
        ready = np.empty((0, self.n_channels), np.int16)
        first = 0
        while first < stop:
            n = math.ceil(min(size, stop - first))
            if len(ready) < n:
                starts = range(first + len(ready), first + n, self._block)
                ready = np.concatenate([ready, *map(self._render, starts)])
            yield Voltage(ready[:n], first, self.sample_rate_hz, _UV_PER_UNIT)
            ready, first = ready[n:], first + n

    def _render(self, first: int) -> NDArray[np.int16]:
        n = self._block
        phases = 2 * np.pi * np.outer(np.arange(first, first + n) / self.sample_rate_hz, _FIELD_HZ)
        block = np.outer((np.sin(phases) @ _FIELD_UV).astype(np.float32), self._field_gain)
        # A random stretch of one long draw costs a fraction of fresh noise.
        offset = np.random.default_rng([self._seed, 1, first]).integers(2**20)
        block += self._noise[offset : offset + block.size].reshape(block.shape)
        samples, channels = self.spikes(first - self._lags[-1], first + n - self._lags[0])
        rows = samples[:, None] + self._lags - first
        spike, lag = np.nonzero((rows >= 0) & (rows < n))
        np.add.at(block, (rows[spike, lag], channels[spike]), self._waveforms[channels[spike], lag])
        block[:, self._dead] = 0
        return block.astype(np.int16)

    def _draw_period(self, period: int) -> NDArray[np.int64]:
        rng = np.random.default_rng([self._seed, 2, period])
        channels = np.repeat(self._alive, rng.poisson(self._rate_hz * _PERIOD_S, len(self._alive)))
        times_s = rng.uniform(0, _PERIOD_S, len(channels))
        centres_s, jitters_s = self._volleys()
        if self._story == "paper":  # The background fades as the volleys take over.
            stays = rng.random(len(times_s)) > (times_s - 8.0) / 3.0
            channels, times_s = channels[stays], times_s[stays]
        volleys_s = rng.normal(centres_s, jitters_s, (len(self._alive), len(centres_s)))
        times_s = np.concatenate([times_s, volleys_s.ravel()])
        channels = np.concatenate([channels, np.repeat(self._alive, len(centres_s))])

        order = np.lexsort((times_s, channels))
        times_s, channels = times_s[order], channels[order]
        rested = (np.diff(times_s, prepend=-1.0) > _REFRACTORY_S) | (np.diff(channels, prepend=-1) != 0)
        keep = rested & (times_s > _REFRACTORY_S) & (times_s < _PERIOD_S - _REFRACTORY_S)
        samples = period * self._period + np.round(times_s[keep] * self.sample_rate_hz).astype(np.int64)
        return np.stack([samples, channels[keep]])[:, np.argsort(samples, kind="stable")]

    def _volleys(self) -> tuple[Times, Times]:
        """Centres and jitters within one period."""
        if self._story == "poisson":
            return np.empty(0), np.empty(0)
        if self._story == "volleys":
            return np.arange(_PERIOD_S) + 0.5, np.full(_PERIOD_S, 0.001)
        rising_s = np.arange(8.4, _PERIOD_S - 0.1, 0.3)
        return (
            np.concatenate([[1.5, 3.2, 4.9, 6.6], rising_s]),
            np.concatenate([[0.001, 0.002, 0.005, 0.012], np.geomspace(0.09, 0.001, len(rising_s))]),
        )
