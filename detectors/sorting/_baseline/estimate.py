"""Templates from spike times, by least squares over all units at once.

A plain mean would give each unit a share of the cells that fire with it. Here the mean of the residual is
corrected for how often the units' spikes overlap, so a baseline may be full of volleys.
"""

from dataclasses import replace

import numpy as np

from synchroscope.detectors._kernel.simd import LANES
from synchroscope.detectors.sorting._baseline.draft import Baseline, SpikeList, Unit, residuals, sum_waveforms
from synchroscope.detectors.sorting._baseline.setup import MAX_NEAR, table
from synchroscope.detectors.sorting._matching.overlaps import lagged_products
from synchroscope.detectors.sorting._matching.units import N_BASIS, rounded_up
from synchroscope.detectors.sorting._matching.vectors import Floats, Ints

LATEST_SPIKES = 30
N_SWEEPS = 12
RIDGE = 0.02
MIN_COUPLING = 0.02
MIN_CHANNEL_ENERGY = 2.0
"""A unit is not seen on a channel where it has less than this many times the noise of one sample."""


def mean_residuals(
    baseline: Baseline,
    units: list[Unit],
    basis: Floats,
    channels: Ints,
    span: tuple[int, int],
    is_robust: bool,
    averaged: list[Unit] | None = None,
) -> tuple[Floats, Floats]:
    """`(units, channels, samples)` over `span` (lead before the trough, length), and their variances."""
    sums = np.zeros((*channels.shape, rounded_up(span[1], LANES)), np.float32)
    totals = np.zeros((*channels.shape, 2))
    averaged = averaged or units
    for origin, voltage, spikes in residuals(
        baseline, units, basis, baseline.blocks_with(averaged), averaged
    ):
        columns = spikes.unit, spikes.time - origin - span[0], spikes.amplitude
        sum_waveforms(voltage, channels, columns, is_robust, sums, totals)
    weight = np.where(totals[..., 0] > 0, totals[..., 0], np.inf).astype(np.float32)
    variance = np.where(totals[..., 0] > 0, totals[..., 1] / weight**2, 1e6)
    return sums[..., : span[1]] / weight[..., None], variance.astype(np.float32)


def estimate_templates(
    baseline: Baseline, units: list[Unit], basis: Floats, is_robust: bool = True
) -> Floats:
    """Improve the units' waveforms, which lie in `basis`. Returns the basis in which they lie now."""
    if not units:
        return basis
    timing, channels = baseline.setup.timing, table([unit.channels for unit in units], -1)
    padded, variances = mean_residuals(
        baseline, units, basis, channels, (timing.before, timing.length), is_robust
    )
    means = [mean[: len(unit.channels)] for unit, mean in zip(units, padded, strict=True)]
    # Rows that are mostly noise would spend the basis on it.
    rows = np.concatenate([unit.waveform + mean for unit, mean in zip(units, means, strict=True)])
    noise = timing.length * variances[channels >= 0] / 10
    rows *= np.sqrt(np.maximum(1 - noise / np.maximum((rows**2).sum(1), 1e-9), 1e-3))[:, None]
    products = rows.T.astype(np.float64) @ rows
    basis = np.ascontiguousarray(np.linalg.eigh(products)[1][:, ::-1][:, :N_BASIS].T, np.float32)
    changes = _uncoupled(units, [mean @ basis.T for mean in means], basis, baseline.setup.n_channels)
    for unit, change, variance in zip(units, changes, variances, strict=True):
        weights, unit.error = _denoised(unit.waveform @ basis.T + change, variance[: len(change)])
        unit.waveform = weights @ basis
    return basis


def move_to_end(baseline: Baseline, units: list[Unit], basis: Floats) -> None:
    """Change each waveform by as much as its latest spikes clearly differ from it, since cells drift."""
    timing, channels = baseline.setup.timing, table([unit.channels for unit in units], -1)
    late = []
    for unit in units:
        late.append(replace(unit))
        late[-1].keep(np.argsort(np.argsort(-unit.time)) < LATEST_SPIKES)
    padded, variances = mean_residuals(
        baseline, units, basis, channels, (timing.before, timing.length), True, late
    )
    means = [mean[: len(unit.channels)] @ basis.T for unit, mean in zip(units, padded, strict=True)]
    changes = _uncoupled(late, means, basis, baseline.setup.n_channels)
    for unit, own, change, variance in zip(units, late, changes, variances, strict=True):
        if len(own.time):
            change = _denoised(change, variance[: len(change)])[0] * (unit.energies > 0)[:, None]
            unit.waveform = (unit.waveform + change @ basis) * np.float32(own.amplitude.mean())


def _uncoupled(units: list[Unit], means: list[Floats], basis: Floats, n_channels: int) -> list[Floats]:
    """Solve the normal equations by Gauss-Seidel sweeps over the units."""
    length, spikes = basis.shape[1], SpikeList.of(units)
    products = lagged_products(basis, basis, -length, 2 * length + 1)
    seen = np.zeros((len(units), n_channels), bool)
    for u, unit in enumerate(units):
        seen[u, unit.channels] = True
    couplings = []
    for u, unit in enumerate(units):
        own, other = spikes.around(unit.time, length)
        cells = (
            spikes.unit[other] * (2 * length + 1)
            + np.rint(spikes.time[other] - unit.time[own]).astype(int)
            + length
        )
        weights = unit.amplitude[own] * spikes.amplitude[other] / (unit.amplitude @ unit.amplitude + 1e-9)
        counts = np.bincount(cells, weights, len(units) * (2 * length + 1)).reshape(len(units), -1)
        counts[u] = 0
        others = np.flatnonzero(seen[:, unit.channels].any(1))
        blocks = (counts[others].astype(np.float32) @ products.T).reshape(-1, N_BASIS, N_BASIS)
        strong = abs(blocks).max((1, 2)) > MIN_COUPLING
        couplings.append((others[strong], blocks[strong].transpose(0, 2, 1).reshape(-1, N_BASIS)))
    changes = np.zeros((n_channels, len(units), N_BASIS), np.float32)
    for _ in range(N_SWEEPS):
        for u, (unit, mean, (others, coupling)) in enumerate(zip(units, means, couplings, strict=True)):
            shared = changes[unit.channels[:, None], others].reshape(len(mean), -1) @ coupling
            changes[unit.channels, u] = mean - shared / (1 + RIDGE)
    return [changes[unit.channels, u] for u, unit in enumerate(units)]


def _denoised(weights: Floats, variance: Floats) -> tuple[Floats, float]:
    """Shrink the singular values for white noise (Gavish and Donoho 2017), and drop faint channels."""
    deviation = np.sqrt(variance)[:, None]
    left, values, right = np.linalg.svd(weights / deviation, full_matrices=False)
    m, n = weights.shape
    strong = values > np.sqrt(m) + np.sqrt(n)
    shrunk = np.sqrt(np.maximum((values[strong] ** 2 - m - n) ** 2 - 4 * m * n, 0)) / values[strong]
    weights = (left[:, strong] * shrunk) @ right[strong] * deviation
    energies, noise = (weights**2).sum(1), variance * strong.sum()
    # The nearest channels stay, since drift may bring the cell to them.
    seen = (energies > MIN_CHANNEL_ENERGY + 4 * noise) | (np.arange(m) < MAX_NEAR)
    error = noise[seen].sum() + n * strong.sum() * np.median(variance)
    return (weights * seen[:, None]).astype(np.float32), float(error)
