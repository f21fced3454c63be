"""Rises of the noise that must fire no rule, and firing that must not be taken for them. In microvolts."""

import numpy as np

from tests.detectors.signals import RATE

NOISE_UV = 8.0
MUSCLE_S = 0.125
MUSCLES = ("independent", "one source", "three sources", "lagged", "local")


def quiet(rng, seconds, n_channels):
    return NOISE_UV * rng.standard_normal((round(seconds * RATE), n_channels), np.float32)


def band_noise(rng, n_samples, n_sources, rate=RATE, band_hz=(150, 2000)):
    """With an RMS of 1."""
    frequencies_hz = np.fft.rfftfreq(n_samples, 1 / rate)[:, None]
    in_band = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    spectrum = np.fft.rfft(rng.standard_normal((n_samples, n_sources)), axis=0)
    sources = np.fft.irfft(spectrum * in_band, n_samples, axis=0)
    return sources / sources.std(axis=0)


def muscle(rng, kind, n_channels, rise_s=0.0, rate=RATE, lag_s=0.0003):
    """One burst of about 1 µV RMS, which takes `rise_s` to set in and to end."""
    n = round(MUSCLE_S * rate)
    edge = np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) / max(rise_s * rate, 1)
    n_sources = {"independent": n_channels, "three sources": 3, "local": 3}.get(kind, 1)
    sources = band_noise(rng, n, n_sources, rate) * np.sin(np.pi / 2 * edge.clip(0, 1))[:, None] ** 2
    if kind == "three sources":
        return sources @ rng.uniform(rng.choice([-1, 0]), 1, (3, n_channels))
    if kind == "local":
        places = (np.arange(n_channels) + 0.5) / n_channels
        return sources @ np.exp(-0.5 * ((places - np.array([[1], [3], [5]]) / 6) / 0.17) ** 2)
    burst = sources * rng.uniform(0.7, 1.3, n_channels)
    if kind == "lagged":
        for channel, lag in enumerate(rng.integers(0, round(lag_s * rate) + 1, n_channels)):
            burst[:, channel] = np.pad(burst[:, channel], (lag, 0))[:n]
    return burst


def add_muscle(rng, x, starts_s, kind, sizes_uv=(60, 150), rate=RATE, **options):
    for start_s in starts_s:
        burst = rng.uniform(*sizes_uv) * muscle(rng, kind, x.shape[1], rate=rate, **options)
        x[round(start_s * rate) :][: len(burst)] += burst


def add_floating(rng, x, start_s, end_s, size_uv, rise_s=0.0, rate=RATE):
    """Each channel's own noise rises from `NOISE_UV` to `size_uv`."""
    part = x[round(start_s * rate) : round(end_s * rate)]
    sigma = np.interp(np.arange(1, len(part) + 1), [0, max(rise_s * rate, 1)], [NOISE_UV, size_uv])
    part += np.sqrt(sigma**2 - NOISE_UV**2)[:, None] * rng.standard_normal(part.shape, np.float32)


def cell_waveforms(rng, n_channels, sizes_uv=(80, 260)):
    """`(cells, samples)`, with the trough after 1 ms."""
    ms = np.arange(-30, 60) / 30 / rng.uniform(0.85, 1.4, (n_channels, 1))
    rebound = rng.uniform(0.2, 0.45, (n_channels, 1)) * np.exp(-(((ms - 0.55) / 0.4) ** 2))
    return (rebound - np.exp(-((ms / 0.17) ** 2))) * rng.uniform(*sizes_uv, (n_channels, 1))


def add_firing(rng, x, waveforms, start_s, end_s, rate_hz, rate=RATE):
    """Each channel's cell fires at random."""
    for channel, waveform in enumerate(waveforms):
        for time_s in rng.uniform(start_s, end_s - 0.005, rng.poisson(rate_hz * (end_s - start_s))):
            x[round(time_s * rate) :, channel][: len(waveform)] += waveform


def add_volleys(rng, x, waveforms, times_s, jitter_s=0.001, rate=RATE):
    for channel, waveform in enumerate(waveforms):
        for time_s in rng.normal(times_s, jitter_s) - 0.001:
            x[round(time_s * rate) :, channel][: len(waveform)] += waveform


def add_network_bursts(rng, x, waveforms, middles_s, rate_hz=30, rate=RATE, noise_uv=NOISE_UV):
    """For 150 ms the cells fire faster, and distant ones raise the background by a third."""
    for middle_s in middles_s:
        part = x[round((middle_s - 0.075) * rate) : round((middle_s + 0.075) * rate)]
        part += noise_uv * np.sqrt((4 / 3) ** 2 - 1) * rng.standard_normal(part.shape, np.float32)
        add_firing(rng, x, waveforms, middle_s - 0.075, middle_s + 0.075, rate_hz, rate)


def firing_cells(rng, seconds, n_channels, rate_hz=5):
    """The voltage of independent cells on quiet channels, and their waveforms."""
    x, waveforms = quiet(rng, seconds, n_channels), cell_waveforms(rng, n_channels)
    add_firing(rng, x, waveforms, 0, seconds, rate_hz)
    return x, waveforms
