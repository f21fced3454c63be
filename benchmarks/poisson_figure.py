"""The Poisson figure of Mulansky et al. 2015 from the streaming measures, and the reference under limits."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks._report import Report
from synchroscope.measures import IsiDistance, SpikeDistance, SpikeSync, poisson_reference

NAMES = ("ISI-distance", "SPIKE-distance", "SPIKE-Synchronization")
RATIOS = np.geomspace(0.01, 100, 21)
RATES_HZ = (0.2, 0.5, 1, 2, 5, 15, 50)
LIMITS_S = ((math.inf, math.inf), (2, 0.5), (0.5, 0.01))
BLOCK_SPIKES = 10_000


def measure(
    rng: np.random.Generator,
    rates_hz: Sequence[float],
    n_spikes: int,
    max_silence_s: float = math.inf,
    max_tau_s: float = math.inf,
) -> NDArray[np.float64]:
    """The three values of independent Poisson trains, streamed block by block."""
    n_trains, total_hz = len(rates_hz), sum(rates_hz)
    measures = (
        IsiDistance(n_trains, max_silence_s=max_silence_s),
        SpikeDistance(n_trains, max_silence_s=max_silence_s),
        SpikeSync(n_trains, max_tau_s=max_tau_s),
    )
    until_s = 0.0
    for _ in range(n_spikes // BLOCK_SPIKES):
        times_s = np.unique(until_s + np.cumsum(rng.exponential(1 / total_hz, BLOCK_SPIKES)))
        trains = rng.choice(n_trains, len(times_s), p=np.divide(rates_hz, total_hz))
        until_s = times_s[-1]
        for each in measures:
            each.update(times_s, trains, until_s)
    for each in measures:
        each.finish(until_s)
    return np.array([each.value for each in measures])


def paper_curves(r: NDArray[np.float64]) -> NDArray[np.float64]:
    """One column for each measure, at the rate ratios `r`."""
    isi = 1 / (1 + r) ** 2 + 1 / (1 + 1 / r) ** 2
    spike = 0.5 - 0.2 * np.exp(-(np.log(r) ** 2) / 8)
    return np.column_stack([isi, spike, 1 / (r + 2 + 1 / r)])


def plot(measured: NDArray[np.float64], path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    fine = np.geomspace(RATIOS[0], RATIOS[-1], 200)
    points, curves = (np.abs([0, 0, 1] - values) for values in (measured, paper_curves(fine)))
    labels = (*NAMES[:2], f"1 \N{MINUS SIGN} {NAMES[2]}")
    for column, label, marker, color in zip(
        points.T, labels, "o^s", ("#0072b2", "#d55e00", "#009e73"), strict=True
    ):
        axes.semilogx(RATIOS, column, marker, color=color, label=label)
    axes.semilogx(fine, curves, "k--", linewidth=1)[0].set_label("Mulansky et al. 2015")
    axes.set(xlabel="Ratio of the two rates", ylabel="Distance", ylim=(0, 1.03))
    axes.set_title("Two independent Poisson trains, measured on a stream")
    axes.legend(loc="lower center", ncols=2, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path(__file__).parents[1] / "docs/images/poisson.png")
    path = parser.parse_args().plot
    rng = np.random.default_rng(2015)
    report = Report("Independent Poisson trains: largest error")

    measured = np.array([measure(rng, [ratio, 1], 400_000) for ratio in RATIOS])
    for name, error in zip(NAMES, np.abs(measured - paper_curves(RATIOS)).max(axis=0), strict=True):
        report.row(f"{name}, ratios 0.01 to 100", f"{error:.4f}", "the paper", "0.015", error <= 0.015)
    plot(measured, path)

    ensembles = [[one, other] for one in RATES_HZ for other in RATES_HZ if one <= other]
    ensembles += [[0.2] * 16, [2.0] * 16, list(np.geomspace(0.2, 2, 16)), list(np.geomspace(0.2, 50, 16))]
    for limits in LIMITS_S:
        errors = [
            measure(rng, rates, 1_000_000 if len(rates) == 2 else 100_000, *limits)
            - astuple(poisson_reference(rates, *limits))
            for rates in ensembles
        ]
        for name, error in zip(NAMES, np.abs(errors).max(axis=0), strict=True):
            figure = f"{name}, 0.2 to 50 Hz, silence limit {limits[0]} s, cap {limits[1]} s"
            report.row(figure, f"{error:.4f}", "poisson_reference", "0.02", error <= 0.02)


if __name__ == "__main__":
    main()
