"""The warnings on health, which the engine and `analyze` both give. One names all units with its cause."""

import re
from collections.abc import Sequence

import numpy as np

from synchroscope.stream._core.contamination import REFRACTORY_S
from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.plate import listed_wells
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._wire.messages import EpochHeader, Table

FADED, CONTAMINATED, NEW_CELL, QUIET_WELL = KINDS = "faded", "contaminated", "new_cell", "quiet_well"
"""The kinds of notice."""

_GROUP = re.compile(r"(g\d+)(\.u\d+)?")


def faded(labels: Sequence[str], rows: Table, remarks: Sequence[str] = ()) -> str:
    """`rows` are those of a `health` table. A unit's remark follows its figures."""
    units = []
    for label, row, remark in zip(labels, rows, remarks or [""] * len(rows), strict=True):
        falls = [f"{_hz(row['baseline_hz'])} to {_hz(row['rate_hz'])} Hz"] * bool(row["is_quiet"])
        falls += [f"{row['baseline_uv']:.0f} to {row['size_uv']:.0f} µV"] * bool(row["is_shrunk"])
        units.append(f"unit {label:.80} (from {' and '.join(falls)}{remark})")
    return (
        f"fading: {listed(units, None)}; the electrode may have moved or the cell gone quiet, "
        "and either changes the measures"
    )


def contaminated(labels: Sequence[str], rows: Table) -> str:
    """The worst first."""
    order = np.lexsort((-rows["short_intervals"], -rows["contamination"]))
    units = [
        f"unit {labels[i]:.80} ({_percent(rows['contamination'][i])}, with "
        f"{_percent(rows['short_intervals'][i])} of intervals under {1000 * REFRACTORY_S:g} ms)"
        for i in order
    ]
    return f"contaminated: {listed(units, None)}; such a unit holds other cells' spikes, or noise"


def quiet_wells(names: Sequence[str], baselines_hz: Floats, rates_hz: Floats) -> str:
    """The rates are those of all of a well's trains together."""
    before_hz, now_hz = baselines_hz.mean(), rates_hz.mean()
    wells, each = ("well {} has", "") if len(names) == 1 else ("wells {} have", " and well")
    return (
        f"{wells.format(listed(names))} gone quiet, from {_hz(before_hz)} to {_hz(now_hz)} spikes a "
        f"second{each}; unless a treatment explains that, check the culture and its contacts"
    )


def in_wells(names: Sequence[str]) -> str:
    return f" in {listed_wells(names)}" if names else ""


def new_cell(places: Sequence[str]) -> str:
    return (
        f"a new cell may have appeared on {listed(places, None)}; its spikes stay out of the measures. "
        "Look at the trace: if it is no artifact, learn the units again"
    )


def place(epoch: EpochHeader, channel: int, rate_hz: float, baseline_hz: float) -> str:
    """With the channel's group, or else the units on it."""
    near = [
        label for label, own in zip(epoch.train_labels, epoch.train_channels, strict=True) if channel in own
    ]
    groups = {match[1] for label in near if (match := _GROUP.fullmatch(label))}
    where = f" of {groups.pop()}" if len(groups) == 1 else f" near unit {near[0]:.80}" if near else ""
    return f"channel {channel}{where} (unsorted spikes rose from {_hz(baseline_hz)} to {_hz(rate_hz)} Hz)"


def _hz(rate_hz: float) -> str:
    return f"{rate_hz:.{2 if 0 < rate_hz < 0.095 else 1}f}"


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if share >= 0.095 else 1 if share >= 0.00095 else 2}f} %"
