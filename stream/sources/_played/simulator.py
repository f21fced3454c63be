"""A simulated rig with known spike times."""

import bisect
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError, nearest
from synchroscope.stream._core.items import Events, Probe, Signal, Voltage
from synchroscope.stream._core.limits import MAX_CHANNELS
from synchroscope.stream._core.plate import place_of
from synchroscope.stream.sources._played.stories import (
    PERIOD_S,
    STORIES,
    Population,
    Story,
    StoryName,
    wave_delays_s,
)

Ints = NDArray[np.int64]

_BLOCK_S = 0.01
_FIRING_RATE_HZ = 5.0
_UV_PER_UNIT = 0.195
_NOISE_UV = 10.0
_FIELD_HZ, _FIELD_UV = np.array([1.25, 7.0, 38.0]), np.array([150.0, 90.0, 20.0])
_REFRACTORY_S = 0.003
_ALL_WELLS = -1


class _Answer(NamedTuple):
    """To one stimulus, in samples."""

    evoked: Ints
    """The samples and their cells, as two rows."""
    silent_until: Ints
    """For each cell."""


class Simulator:
    """Cells on noise and a slow field potential. The same seed and stimuli give the same samples.

    docs/simulator.md describes the stories, which are drawn 16 s at a time. `dead_channels` are flat: by
    default the last one, in `paper`. Each cell fires at `firing_rate_hz` in the background, by default 5 Hz;
    `rate_hz` is its older name. `channels_per_well` and `columns` lay out wells, as they do in `[plate]`.

    Attributes:
        probe: The channels' positions in the story `probe`, and otherwise None.
        wave_delays_s: In the story `wave`, how long after a wave's start each channel fires; otherwise None.
    """

    def __init__(
        self,
        n_channels: int = 50,
        sample_rate_hz: float = 30_000.0,
        *,
        story: StoryName | Story = "paper",
        firing_rate_hz: float | None = None,
        dead_channels: Sequence[int] | None = None,
        seed: int = 0,
        rate_hz: float | None = None,
        channels_per_well: int = 16,
        columns: int = 6,
    ) -> None:
        if firing_rate_hz is not None and rate_hz is not None:
            raise UserError("rate_hz is the older name of firing_rate_hz; give only the latter")
        rate_hz = next(rate for rate in (firing_rate_hz, rate_hz, _FIRING_RATE_HZ) if rate is not None)
        if dead_channels is None:
            dead_channels = [n_channels - 1] if story == "paper" and n_channels > 4 else []
        if not (
            1 <= n_channels <= MAX_CHANNELS and 5000 <= sample_rate_hz <= 100_000 and 0 <= rate_hz <= 200
        ):
            raise UserError(
                f"simulate 1 to {MAX_CHANNELS} channels, sampled at 5 to 100 kHz, firing at up to 200 Hz"
            )
        if not isinstance(story, Story) and story not in STORIES:
            raise UserError(f"the simulator's story {story!r} is unknown; {nearest(str(story), STORIES)}")
        if seed < 0:
            raise UserError(f"the simulator's seed is {seed}; give 0 or more")
        if min(channels_per_well, columns) < 1:
            raise UserError("the simulator's channels_per_well and columns must be 1 or more")
        if not all(0 <= channel < n_channels for channel in dead_channels):
            raise UserError(f"dead_channels must lie between 0 and {n_channels - 1}")
        self.n_channels, self.sample_rate_hz = n_channels, float(sample_rate_hz)
        self._story, self._seed = story if isinstance(story, Story) else STORIES[story], seed
        self._dead = list(dead_channels)
        self._period = round(PERIOD_S * sample_rate_hz)
        self._block = round(_BLOCK_S * sample_rate_hz)
        self._period_spikes = lru_cache(maxsize=4)(self._draw_spikes)
        self._period_noise = lru_cache(maxsize=2)(self._draw_shared_noise)
        self._period_inputs = lru_cache(maxsize=2)(self._draw_inputs)
        self._answer = lru_cache(maxsize=512)(self._draw_answer)
        self._responses: list[tuple[int, int]] = []
        """The sample and the well of each, in order."""
        self._columns = columns
        self._rendered = 0

        rng = np.random.default_rng([seed, 0])
        self._noise = rng.standard_normal(2**20 + self._block * n_channels, np.float32)
        self._noise *= _NOISE_UV / _UV_PER_UNIT
        self._field_gain = rng.uniform(0.7, 1.3, n_channels).astype(np.float32) / _UV_PER_UNIT
        self._lags = np.arange(-round(0.001 * sample_rate_hz), round(0.002 * sample_rate_hz))
        cells = self._story.cells(rng, n_channels, 1000 * self._lags / sample_rate_hz)
        self._channels = cells.channels
        self._waveforms = (cells.waveforms_uv / _UV_PER_UNIT).astype(np.float32)
        self._shared_gain = rng.uniform(0.7, 1.3, n_channels).astype(np.float32) / _UV_PER_UNIT
        alive = np.flatnonzero(~np.isin(cells.channels[:, 0], self._dead))
        self._population = Population(len(cells.channels), alive, rate_hz, seed, 0.0, channels_per_well)
        self.probe = cells.probe
        self.wave_delays_s = wave_delays_s(self._population) if story == "wave" else None

    def spikes(self, start_sample: int, stop_sample: int) -> tuple[Ints, Ints]:
        """The true (sample of the trough, largest channel) of the spikes in this range, in time order."""
        samples, units = self.unit_spikes(start_sample, stop_sample)
        return samples, self._channels[units, 0]

    def unit_spikes(self, start_sample: int, stop_sample: int) -> tuple[Ints, Ints]:
        """The true (sample of the trough, cell) of the spikes in this range, in time order."""
        spikes = self._spontaneous(start_sample, stop_sample)
        if response := self._story.response:
            reach, silence = (
                round(s * self.sample_rate_hz) for s in (response.reach_s, response.silence_s[1])
            )
            for at, well in self._responses_within(start_sample - max(reach, silence), stop_sample + reach):
                evoked, silent_until = self._answer(at, well)
                is_silenced = (spikes[0] >= at) & (spikes[0] < silent_until[spikes[1]])
                is_due = (evoked[0] >= start_sample) & (evoked[0] < stop_sample)
                spikes = np.concatenate([spikes[:, ~is_silenced], evoked[:, is_due]], axis=1)
            spikes = spikes[:, np.argsort(spikes[0], kind="stable")]
        return spikes[0], spikes[1]

    def stimulate(self, time_s: float, well: str | None = None) -> None:
        """Give a stimulus at this time on the sample clock. The story says what the cells then do.

        If its samples have been made already, the response comes as soon as it still can. The cells ignore a
        stimulus whose evoked spikes would overlap those of another. With a `well`, such as "B3", it reaches
        only the cells there, and none if the simulator has no such well.
        """
        if not math.isfinite(time_s):
            raise UserError(f"a stimulus is at {time_s} s; give a time on the sample clock")
        number = _ALL_WELLS
        if well is not None:
            if not (place := place_of(well)) or place[1] >= self._columns:
                return
            number = place[0] * self._columns + place[1]
        if response := self._story.response:
            apart = round((2 * response.reach_s + _REFRACTORY_S) * self.sample_rate_hz)
            at = max(round((time_s + response.delay_s) * self.sample_rate_hz), self._rendered + apart)
            near = self._responses_within(at - apart + 1, at + apart)
            if not any(number in (other, _ALL_WELLS) or other == _ALL_WELLS for _, other in near):
                bisect.insort(self._responses, (at, number))

    def _responses_within(self, first: int, last: int) -> list[tuple[int, int]]:
        start, stop = (bisect.bisect(self._responses, (sample,)) for sample in (first, last + 1))
        return self._responses[start:stop]

    def items(
        self, chunk_s: float = 0.005, duration_s: float = math.inf
    ) -> Iterator[Probe | Events | Signal | Voltage]:
        """The probe, if the story has one, and then `chunks`, each after its own edges and signals."""
        if self.probe is not None:
            yield self.probe
        for chunk in self.chunks(chunk_s, duration_s):
            yield from self._inputs(chunk.first_sample, chunk.first_sample + len(chunk.samples))
            yield chunk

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
        self._rendered = first + n
        phases = 2 * np.pi * np.outer(np.arange(first, first + n) / self.sample_rate_hz, _FIELD_HZ)
        block = np.outer((np.sin(phases) @ _FIELD_UV).astype(np.float32), self._field_gain)
        # A random stretch of one long draw costs a fraction of fresh noise.
        offset = np.random.default_rng([self._seed, 1, first]).integers(2**20)
        block += self._noise[offset : offset + block.size].reshape(block.shape)
        if self._story.shared_noise:
            period, row = divmod(first, self._period)
            block += np.outer(self._period_noise(period)[row : row + n], self._shared_gain)
        samples, units = self.unit_spikes(first - self._lags[-1], first + n - self._lags[0])
        rows = samples[:, None] + self._lags - first
        spike, lag = np.nonzero((rows >= 0) & (rows < n))
        unit = units[spike]
        np.add.at(block, (rows[spike, lag, None], self._channels[unit]), self._waveforms[unit, :, lag])
        block[:, self._dead] = 0
        return block.astype(np.int16)

    def _periods(self, start_sample: int, stop_sample: int) -> range:
        return range(max(0, start_sample) // self._period, (stop_sample - 1) // self._period + 1)

    def _inputs(self, start_sample: int, stop_sample: int) -> Iterator[Events | Signal]:
        for period in self._periods(start_sample, stop_sample):
            for samples, item in self._period_inputs(period):
                first, stop = samples.searchsorted([start_sample, stop_sample])
                if first < stop:
                    columns = {key: own for key, own in asdict(item).items() if isinstance(own, np.ndarray)}
                    yield replace(item, **{key: own[first:stop] for key, own in columns.items()})

    def _spontaneous(self, start_sample: int, stop_sample: int) -> Ints:
        found = [np.empty((2, 0), np.int64)]
        for period in self._periods(start_sample, stop_sample):
            spikes = self._period_spikes(period)
            found.append(spikes[:, slice(*spikes[0].searchsorted([start_sample, stop_sample]))])
        return np.concatenate(found, axis=1)

    def _draw_answer(self, at: int, well: int) -> _Answer:
        """A cell that fires of its own accord at the time has no evoked spike."""
        response, cells, rate_hz = self._story.response, self._population, self.sample_rate_hz
        assert response
        rng = np.random.default_rng([self._seed, 4, at])
        lags_s, units = (
            response.evoked(rng, cells) if response.evoked else (np.empty(0), np.empty(0, np.int64))
        )
        samples = at + np.round(lags_s.clip(-response.reach_s, response.reach_s) * rate_hz).astype(np.int64)
        rest, reach = round(_REFRACTORY_S * rate_hz), round(response.reach_s * rate_hz)
        own_samples, own = self._spontaneous(at - reach - rest, at + reach + rest + 1)
        due = np.full(cells.n_cells, math.inf)
        due[units] = samples
        is_rested = ~np.isin(units, own[np.abs(own_samples - due[own]) <= rest])
        silences = np.round(rng.uniform(*response.silence_s, cells.n_cells) * rate_hz).astype(np.int64)
        is_reached = (self._channels[:, 0] // cells.channels_per_well == well) | (well == _ALL_WELLS)
        return _Answer(
            np.stack([samples, units])[:, is_rested & is_reached[units]], at + silences * is_reached
        )

    def _draw_inputs(self, period: int) -> list[tuple[Ints, Events | Signal]]:
        """Each with the samples of its rows."""
        cells, drawn = self._population._replace(start_s=period * PERIOD_S), []
        for item in self._story.inputs(np.random.default_rng([self._seed, 6, period]), cells):
            samples = period * self._period + np.round(item.time_s * self.sample_rate_hz).astype(np.int64)
            drawn.append((samples, replace(item, time_s=samples / self.sample_rate_hz)))
        return drawn

    def _draw_spikes(self, period: int) -> Ints:
        cells = self._population._replace(start_s=period * PERIOD_S)
        times_s, units = self._story.firing(np.random.default_rng([self._seed, 2, period]), cells)
        order = np.lexsort((times_s, units))
        times_s, units = times_s[order], units[order]
        rested = (np.diff(times_s, prepend=-1.0) > _REFRACTORY_S) | (np.diff(units, prepend=-1) != 0)
        keep = rested & (times_s > _REFRACTORY_S) & (times_s < PERIOD_S - _REFRACTORY_S)
        samples = period * self._period + np.round(times_s[keep] * self.sample_rate_hz).astype(np.int64)
        return np.stack([samples, units[keep]])[:, np.argsort(samples, kind="stable")]

    def _draw_shared_noise(self, period: int) -> NDArray[np.float32]:
        """With a block of silence after it, since the last block can reach into the next period."""
        assert self._story.shared_noise
        noise_uv = self._story.shared_noise(
            np.random.default_rng([self._seed, 5, period]), self.sample_rate_hz
        )
        return np.pad(noise_uv.astype(np.float32), (0, self._block))
