"""A table of sorted units in an NWB file, with the times at which they were observed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import ALWAYS, Intervals, between, contain, merged, shared
from synchroscope.stream.files._guard import optional
from synchroscope.stream.files._probe.nwb import nwb_probe
from synchroscope.stream.files._spikes.labels import label_of
from synchroscope.stream.files._spikes.names import Role
from synchroscope.stream.files._spikes.train_table import Column, TrainTable, labels_within_trials, properties


def valid_times(nwb: Any) -> Intervals:
    return between(merged(_spans(nwb.invalid_times))) if nwb.invalid_times else ALWAYS


def of_units(nwb: Any, units: Any, name: str, notes: list[str]) -> TrainTable:
    rows = range(len(units))
    trains = [np.asarray(units["spike_times"][row], np.float64) for row in rows]
    columns = properties(_scalars(units), len(rows))
    names = (units["unit_name"] if "unit_name" in units.colnames else units.id)[:]
    table = TrainTable(
        trains, labels_within_trials(names, columns), 1.0, f"the NWB table {name}", notes, columns
    )
    valid = valid_times(nwb)
    if "obs_intervals" in units.colnames or valid != ALWAYS:
        observed = _observed(units, trains, notes)
        within = {own: shared([own, valid]) for own in set(observed)}
        table.observed_s = [within[own] for own in observed]
    if nwb.trials:
        numbers = Column("trial", Role.TRIAL, [label_of(number) for number in nwb.trials.id[:]])
        others = [
            own for own in properties(_scalars(nwb.trials), len(nwb.trials)) if own.role is not Role.TRIAL
        ]
        table.trials = (_spans(nwb.trials), [numbers, *others])
    with optional("the positions", notes):
        table.positions_um = _positions(units)
    return table


def _spans(table: Any) -> Intervals:
    return tuple(zip(table["start_time"][:].tolist(), table["stop_time"][:].tolist(), strict=True))


def _scalars(table: Any) -> dict[str, Any]:
    """The columns with one number or word a row. A group of electrodes gives its name."""
    plain = {name: table[name].data for name in table.colnames if type(table[name]).__name__ == "VectorData"}
    read = {name: data[:] for name, data in plain.items() if len(data.shape) == 1}
    if "electrode_group" in read:
        read["electrode_group"] = [group.name for group in read["electrode_group"]]
    return {name: own for name, own in read.items() if all(map(np.isscalar, own[:1]))}


def _observed(units: Any, trains: list[NDArray[np.float64]], notes: list[str]) -> list[Intervals]:
    if "obs_intervals" not in units.colnames:
        return [ALWAYS] * len(trains)
    observed = [merged(units["obs_intervals"][row]) or ALWAYS for row in range(len(trains))]
    pairs = zip(trains, observed, strict=True)
    if all(len(own) == 1 for own in observed) and not all(
        contain(own, times, closed=True).all() for times, own in pairs
    ):
        notes.append("spikes lie outside its observation interval, which is therefore ignored")
        return [ALWAYS] * len(trains)
    return observed


def _positions(units: Any) -> NDArray[np.float64] | None:
    """The middle of each unit's electrodes."""
    if "electrodes" not in units.colnames:
        return None
    region = getattr(units["electrodes"], "target", units["electrodes"])
    probe = nwb_probe(region.table, np.arange(len(region.table)))
    rows = [np.ravel(units["electrodes"].get(row, index=True)) for row in range(len(units))]
    if probe is None or not all(map(len, rows)):
        return None
    return np.array([probe.positions_um[own].mean(axis=0) for own in rows])
