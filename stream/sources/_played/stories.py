"""What happens in a simulation. A new story is a function, a name in `StoryName` and a line in `STORIES`."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope.stream._core.items import Events, Probe, Signal

StoryName = Literal[
    "paper", "volleys", "poisson", "shared_noise", "evoked", "bursts", "wave", "probe",
    "hippocampus", "culture", "plate",
]  # fmt: skip
Floats = NDArray[np.float64]
Firing = tuple[Floats, NDArray[np.int64]]
"""Times in seconds within one period, and the cell of each, in any order."""

PERIOD_S = 16

_VOLLEY_JITTER_S = 0.001
_COLUMN_PITCH_UM, _ROW_PITCH_UM = 32.0, 20.0
_CHANNELS_A_CELL = 20
_UM_PER_MS = 1500.0
"""How fast a spike spreads from its cell."""
_NOISY_S = (3, 13)
_WAVE_S, _WAVE_JITTER_S = 0.008, 0.0001
_MIDDLES_S = np.arange(0.5, PERIOD_S, dtype=np.float64)
_RUN_S, _RUN_LINE, _THETA_HZ = (8.0, 15.0), 3, 8.0
_DRIFT_PERIODS_S, _DRIFT_DEPTH = np.array([170.0, 430.0]), 0.18
_WELLS_IN_TURN, _SPARSE_WELL, _SILENT_WELL = 8, 2, 5


class Cells(NamedTuple):
    """Which channels see each cell, and with what waveform."""

    channels: NDArray[np.int64]
    """`(cells, channels that see one)`, the largest first."""
    waveforms_uv: NDArray[np.float64]
    """`(cells, channels that see one, lags)`."""
    probe: Probe | None = None


def _one_cell_a_channel(rng: np.random.Generator, n_channels: int, lags_ms: NDArray[np.float64]) -> Cells:
    shapes = _spike(lags_ms / rng.uniform(0.85, 1.2, (n_channels, 1)), 0.3)
    waveforms_uv = shapes * rng.uniform(140, 260, (n_channels, 1))
    return Cells(np.arange(n_channels)[:, None], waveforms_uv[:, None])


def cells_along_a_probe(rng: np.random.Generator, n_channels: int, lags_ms: NDArray[np.float64]) -> Cells:
    """A shank with two columns of channels, and a cell near each row."""
    row, column = np.divmod(np.arange(n_channels), 2)
    positions_um = np.stack([column * _COLUMN_PITCH_UM, row * _ROW_PITCH_UM], axis=1)
    n = row[-1] + 1
    across_um = rng.uniform(-10, _COLUMN_PITCH_UM + 10, (n, 1))
    along_um = (np.arange(n)[:, None] + rng.uniform(-0.4, 0.4, (n, 1))) * _ROW_PITCH_UM
    above_um = rng.uniform(25, 40, (n, 1))
    distances_um = np.hypot(np.hypot(positions_um[:, 0] - across_um, positions_um[:, 1] - along_um), above_um)
    channels = np.argsort(distances_um, axis=1)[:, :_CHANNELS_A_CELL]
    distances_um = np.take_along_axis(distances_um, channels, axis=1)[..., None]
    nearest_um = distances_um[:, :1]

    late_ms = (distances_um - nearest_um) / _UM_PER_MS
    shapes = _spike((lags_ms - late_ms) / rng.uniform(0.8, 1.3, (n, 1, 1)), rng.uniform(0.2, 0.45, (n, 1, 1)))
    sizes_uv = rng.uniform(160, 380, (n, 1, 1)) * (nearest_um / distances_um) ** 2
    return Cells(channels, shapes * sizes_uv, Probe(positions_um, None, None))


def _spike(lags_ms: NDArray[np.float64], rebound: float | NDArray[np.float64]) -> NDArray[np.float64]:
    return rebound * np.exp(-(((lags_ms - 0.55) / 0.4) ** 2)) - np.exp(-((lags_ms / 0.17) ** 2))


class Population(NamedTuple):
    n_cells: int
    alive: NDArray[np.int64]
    rate_hz: float
    seed: int
    """For what stays the same from one period to the next."""
    start_s: float = 0.0
    """Of the period that is drawn, for what changes more slowly."""
    channels_per_well: int = 16


class Response(NamedTuple):
    """What a stimulus does to the cells. Its other times count from `delay_s` after the stimulus."""

    delay_s: float
    evoked: Callable[[np.random.Generator, Population], Firing] | None = None
    """Draws at most one spike for each cell."""
    reach_s: float = 0.0
    """The evoked spikes are kept this close, on either side."""
    silence_s: tuple[float, float] = (0.0, 0.0)
    """Each cell's own firing stops for a time in this range."""


class Story(NamedTuple):
    firing: Callable[[np.random.Generator, Population], Firing]
    """Draws the spikes of one period."""
    cells: Callable[[np.random.Generator, int, Floats], Cells] = _one_cell_a_channel
    shared_noise: Callable[[np.random.Generator, float], Floats] | None = None
    """Draws one period of microvolts at a sample rate, which every channel gets with a gain of its own."""
    response: Response | None = None
    inputs: Callable[[np.random.Generator, Population], Sequence[Events | Signal]] = lambda *_: ()
    """Draws the digital lines and the signals of one period, each in time order."""


def background(rng: np.random.Generator, cells: Population) -> Firing:
    which = np.repeat(cells.alive, rng.poisson(cells.rate_hz * PERIOD_S, len(cells.alive)))
    return rng.uniform(0, PERIOD_S, len(which)), which


def _volleys(rng: np.random.Generator, which: NDArray[np.int64], at_s: Floats, jitter_s: ArrayLike) -> Firing:
    """`at_s` is one row of times, or a row for each cell."""
    n = at_s.shape[-1]
    return rng.normal(at_s, np.asarray(jitter_s, float), (len(which), n)).ravel(), np.repeat(which, n)


def _joined(*parts: Firing) -> Firing:
    return np.concatenate([times_s for times_s, _ in parts]), np.concatenate([which for _, which in parts])


def volleys_at(at_s: Floats) -> Callable[[np.random.Generator, Population], Firing]:
    """The background, and a volley of all cells at each of these times."""
    return lambda rng, cells: _joined(
        background(rng, cells), _volleys(rng, cells.alive, at_s, _VOLLEY_JITTER_S)
    )


def _paper(rng: np.random.Generator, cells: Population) -> Firing:
    times_s, which = background(rng, cells)
    stays = rng.random(len(times_s)) > (times_s - 8.0) / 3.0  # The background fades as the volleys take over.
    rising_s = np.arange(8.4, PERIOD_S - 0.1, 0.3)
    at_s = np.concatenate([[1.5, 3.2, 4.9, 6.6], rising_s])
    jitters_s = np.concatenate([[0.001, 0.002, 0.005, 0.012], np.geomspace(0.09, 0.001, len(rising_s))])
    return _joined((times_s[stays], which[stays]), _volleys(rng, cells.alive, at_s, jitters_s))


def _chewing(rng: np.random.Generator, sample_rate_hz: float) -> Floats:
    """Five bursts a second, of 80 ms and 100 to 1,500 Hz, with an RMS of 30, 100 and 300 µV in turn."""
    noise_uv, n = np.zeros(round(PERIOD_S * sample_rate_hz)), round(0.08 * sample_rate_hz)
    frequencies_hz = np.fft.rfftfreq(n, 1 / sample_rate_hz)
    in_band = (frequencies_hz >= 100) & (frequencies_hz <= 1500)
    for i, start_s in enumerate(np.arange(*_NOISY_S, 0.2)):
        burst = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * in_band, n)
        first = round(start_s * sample_rate_hz)
        noise_uv[first : first + n] = burst * ((30, 100, 300)[i % 3] / burst.std())
    return noise_uv


def _bursts(rng: np.random.Generator, cells: Population) -> Firing:
    """Each event is a burst of a geometric number of spikes, 4 to 12 ms apart."""
    spikes_a_burst = 2.5
    gains = np.random.default_rng([cells.seed, 3]).lognormal(0.0, 1.0, cells.n_cells)
    rates_hz = (cells.rate_hz * gains / gains.mean())[cells.alive]
    which = np.repeat(cells.alive, rng.poisson(rates_hz * PERIOD_S / spikes_a_burst))
    network_s = np.arange(1, PERIOD_S, 2) + rng.uniform(-0.6, 0.6, PERIOD_S // 2)
    together_s, together = _volleys(rng, cells.alive, network_s, 0.005)
    joins = rng.random(len(together)) < 0.85
    starts_s, which = _joined(
        (rng.uniform(0, PERIOD_S, len(which)), which), (together_s[joins], together[joins])
    )
    lengths = rng.geometric(1 / spikes_a_burst, len(which))
    elapsed_s = np.cumsum(rng.uniform(0.004, 0.012, lengths.sum()))
    first_s = elapsed_s[np.cumsum(lengths) - lengths]
    return np.repeat(starts_s - first_s, lengths) + elapsed_s, np.repeat(which, lengths)


def wave_delays_s(cells: Population) -> Floats:
    """Evenly spaced. The lower half of the cells comes first, and within a half the seed sets the order."""
    rng, half = np.random.default_rng([cells.seed, 3]), cells.n_cells // 2
    places = np.concatenate([rng.permutation(half), half + rng.permutation(cells.n_cells - half)])
    return places * (_WAVE_S / max(cells.n_cells - 1, 1))


def _wave(rng: np.random.Generator, cells: Population) -> Firing:
    seconds, is_lower = np.arange(float(PERIOD_S)), cells.alive < cells.n_cells // 2
    waves_s = np.concatenate([seconds + 0.2, seconds + 0.5]) + wave_delays_s(cells)[cells.alive, None]
    return _joined(
        background(rng, cells),
        _volleys(rng, cells.alive, waves_s, _WAVE_JITTER_S),
        _volleys(rng, cells.alive[is_lower], seconds[::2] + 0.8, _VOLLEY_JITTER_S),
        _volleys(rng, cells.alive[~is_lower], seconds[1::2] + 0.8, _VOLLEY_JITTER_S),
    )


def _evoked_volley(rng: np.random.Generator, cells: Population) -> Firing:
    return rng.normal(0, _VOLLEY_JITTER_S, cells.n_cells)[cells.alive], cells.alive


def _population_burst(
    rng: np.random.Generator, which: NDArray[np.int64], at_s: float, sd_s: float, spikes_a_cell: float
) -> Firing:
    which = np.repeat(which, 1 + rng.poisson(spikes_a_cell - 1, len(which)))
    return rng.normal(at_s, sd_s, len(which)), which


def _runs(cells: Population) -> bool:
    """In every other period, so that the first rest is long enough for a baseline."""
    return bool(cells.start_s // PERIOD_S % 2)


def _hippocampus(rng: np.random.Generator, cells: Population) -> Firing:
    """Sparse firing and population bursts at rest, and firing that is locked to theta during a run."""
    start_s, end_s = _RUN_S
    parts = [background(rng, cells._replace(rate_hz=0.2 * cells.rate_hz))]
    bursts_s = np.cumsum(0.5 + rng.exponential(0.4, 2 * PERIOD_S)) - 0.3
    if _runs(cells):
        which = np.repeat(cells.alive, rng.poisson(0.8 * cells.rate_hz * (end_s - start_s), len(cells.alive)))
        cycles = rng.integers(round((end_s - start_s) * _THETA_HZ), size=len(which))
        phases = 0.5 + rng.vonmises(0, 1.5, len(which)) / (2 * np.pi)
        parts.append((start_s + (cycles + phases) / _THETA_HZ, which))
        bursts_s = bursts_s[(bursts_s < start_s - 0.1) | (bursts_s > end_s + 0.2)]
    for at_s in bursts_s[bursts_s < PERIOD_S - 0.2]:
        which = cells.alive[rng.random(len(cells.alive)) < rng.uniform(0.4, 0.8)]
        parts.append(_population_burst(rng, which, at_s, 0.025, 3.5))
    return _joined(*parts)


def _running(rng: np.random.Generator, cells: Population) -> list[Events | Signal]:
    """The line says its state at the start too, since a gate cannot know it before."""
    start_s, end_s = _RUN_S
    edges_s, times_s = np.array([0.0, *_RUN_S * _runs(cells)]), np.arange(50 * PERIOD_S) / 50
    ramps_s = start_s - 0.1, start_s + 0.3, end_s - 0.3, end_s + 0.1
    pace = np.interp(times_s, ramps_s, [0, 1, 1, 0]) * _runs(cells)
    return [
        Events(edges_s, np.full(len(edges_s), _RUN_LINE), np.arange(len(edges_s)) % 2),
        Signal("speed", times_s, np.abs(rng.normal(25 * pace, 0.5 + pace))),
    ]


def _culture(rng: np.random.Generator, cells: Population) -> Firing:
    """A background that drifts, and a network burst about every 4 s whose size drifts with it."""
    phases = np.random.default_rng([cells.seed, 3]).uniform(0, 2 * np.pi, len(_DRIFT_PERIODS_S))
    most = 1 + _DRIFT_DEPTH * len(phases)
    bursts_s = np.arange(2, PERIOD_S, 4) + rng.uniform(-1.5, 1.5, PERIOD_S // 4)
    times_s, which = _joined(
        background(rng, cells._replace(rate_hz=0.85 * most * cells.rate_hz)),
        *(_population_burst(rng, cells.alive, at_s, 0.05, 3 * most) for at_s in bursts_s),
    )
    waves = np.sin(2 * np.pi * (cells.start_s + times_s[:, None]) / _DRIFT_PERIODS_S + phases)
    stays = most * rng.random(len(times_s)) < 1 + _DRIFT_DEPTH * waves.sum(axis=1)
    return times_s[stays], which[stays]


def _evoked_spikes(rng: np.random.Generator, cells: Population) -> Firing:
    which = cells.alive[rng.random(len(cells.alive)) < 0.5]
    return rng.uniform(-0.015, 0.015, len(which)), which


def _in_living_wells(cells: Population) -> Population:
    wells = cells.alive // cells.channels_per_well
    return cells._replace(alive=cells.alive[wells % _WELLS_IN_TURN != _SILENT_WELL])


def _plate(rng: np.random.Generator, cells: Population) -> Firing:
    """A culture in each well, with its own rate and pace of network bursts. Some are sparse or silent."""
    living = _in_living_wells(cells).alive
    wells, parts = living // cells.channels_per_well, []
    for well in np.unique(wells).tolist():
        gain, apart_s = np.random.default_rng([cells.seed, 3, well]).uniform((0.3, 2.0), (0.8, 6.0))
        is_sparse = well % _WELLS_IN_TURN == _SPARSE_WELL
        own = cells._replace(
            alive=living[wells == well], rate_hz=cells.rate_hz * (0.01 if is_sparse else gain)
        )
        parts.append(background(rng, own))
        bursts_s = np.cumsum(apart_s * rng.uniform(0.5, 1.5, PERIOD_S + 2)) - apart_s * rng.uniform()
        for at_s in () if is_sparse else bursts_s[(bursts_s > 0.3) & (bursts_s < PERIOD_S - 0.3)]:
            parts.append(_population_burst(rng, own.alive, at_s, 0.04, 5.0))
    return _joined((np.empty(0), living[:0]), *parts)


def _evoked_in_wells(rng: np.random.Generator, cells: Population) -> Firing:
    return _evoked_spikes(rng, _in_living_wells(cells))


STORIES: dict[StoryName, Story] = {
    "paper": Story(_paper),
    "volleys": Story(volleys_at(_MIDDLES_S)),
    "poisson": Story(background),
    "shared_noise": Story(volleys_at(np.delete(_MIDDLES_S, slice(*_NOISY_S))), shared_noise=_chewing),
    "evoked": Story(volleys_at(_MIDDLES_S), response=Response(0.132, _evoked_volley, 0.005)),
    "bursts": Story(_bursts),
    "wave": Story(_wave),
    "probe": Story(volleys_at(np.arange(0.125, PERIOD_S, 0.25)), cells=cells_along_a_probe),
    "hippocampus": Story(_hippocampus, response=Response(0.015, silence_s=(0.1, 0.2)), inputs=_running),
    "culture": Story(_culture, response=Response(0.045, _evoked_spikes, 0.015)),
    "plate": Story(_plate, response=Response(0.045, _evoked_in_wells, 0.015)),
}
