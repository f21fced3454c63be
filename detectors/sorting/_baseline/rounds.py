"""Learning in rounds: match the templates, revise the units from what is left, and estimate them anew.

The first round sees only the spikes that stand alone. Each later one has the overlaps taken apart too.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from synchroscope._limits import n_cores
from synchroscope.detectors.sorting._baseline.draft import Baseline, Unit, templates_of
from synchroscope.detectors.sorting._baseline.estimate import LATEST_SPIKES, estimate_templates, move_to_end
from synchroscope.detectors.sorting._baseline.labels import Labels, confirm, labelled_units
from synchroscope.detectors.sorting._baseline.prune import prune
from synchroscope.detectors.sorting._baseline.revise import merge, new_units, split, unlock
from synchroscope.detectors.sorting._baseline.spool import BLOCK
from synchroscope.detectors.sorting._baseline.survey import survey
from synchroscope.detectors.sorting._matching.matcher import Matcher
from synchroscope.detectors.sorting._matching.templates import N_BASIS, Templates
from synchroscope.detectors.sorting._matching.vectors import Floats
from synchroscope.detectors.sorting._matching.whitening import Whitening

MATCHED_VALUES = 2e8
"""A round matches about this many samples times channels, or a third of the baseline if that is more."""
N_STRETCHES = 8
"""These are matched side by side. Their number is fixed, so that any number of cores gives the same units."""
LENIENT = 12.0
"""The outlier factor while learning. A template that fits badly must still get the spikes that improve it."""


def learn_units(
    baseline: Baseline, labels: Labels | None, min_spikes: int, progress: Callable[[float], None]
) -> tuple[list[Unit], Floats]:
    """The units, and the basis of their waveforms."""
    timing, n_blocks = baseline.setup.timing, len(baseline.blocks)
    n_matched = min(max(round(MATCHED_VALUES / BLOCK / baseline.setup.n_channels), n_blocks // 3), n_blocks)
    n_rounds = 5 if 3 * n_matched > 2 * n_blocks else 3
    basis = np.eye(N_BASIS, timing.length, dtype=np.float32)
    units, basis = labelled_units(baseline, labels, basis) if labels else ([], basis)
    for index in range(bool(labels), n_rounds):
        is_last, blocks = index == n_rounds - 1, range(n_blocks - n_matched if index else 0, n_blocks)
        fewest, earlier = max(min_spikes * len(blocks) // n_blocks, min_spikes // 2), set(units)
        if index:
            _match(baseline, units, basis, blocks)
            units = _by_rank(units, fewest)
        found = survey(baseline, units, basis, blocks, seeks_peaks=not is_last)
        units, grown = merge(baseline, units, basis, found)
        if not is_last:
            whole = grown | {unit for unit in units if unit.name is not None}
            parts = [[unit] if unit in whole else split(baseline, unit, found, min_spikes) for unit in units]
            units = [unit for each in parts for unit in each] + new_units(baseline, found, min_spikes)
        unlock(units, timing.length)
        units = _by_rank(units, fewest)
        basis = estimate_templates(baseline, units, basis)
        if not index:
            basis = estimate_templates(baseline, units, basis)
        units = prune(baseline, units, basis)
        progress((index + 1) / n_rounds)
        if not units or set(units) == earlier:
            break
    if units:
        unlock(units, timing.length, LATEST_SPIKES)  # Where drift has left a template furthest behind.
        move_to_end(baseline, units, basis)
    return units, basis


def _by_rank(units: list[Unit], fewest: int) -> list[Unit]:
    """The lab's units in their order, then the others that have enough spikes, from the most down."""
    others = [unit for unit in units if unit.name is None and len(unit.time) >= fewest]
    return [unit for unit in units if unit.name is not None] + sorted(
        others, key=lambda unit: -len(unit.time)
    )


def _match_stretch(baseline: Baseline, templates: Templates, blocks: NDArray[np.int64]) -> NDArray[np.void]:
    """The spikes in consecutive blocks. The voltage on both sides is matched too, so that none is cut."""
    timing, read = baseline.setup.timing, baseline.blocks.white
    matcher = Matcher(timing, Whitening.none(baseline.setup.n_channels), templates, LENIENT, 0)
    first, stop, reach = int(blocks[0]), int(blocks[-1]) + 1, 2 * timing.length
    before = [read(first - 1)[:, -reach:]] if first else []
    after = [read(stop)[:, :reach]] if stop < len(baseline.blocks) else []
    matcher.begin(first * BLOCK - reach * len(before))
    parts = [matcher.update(np.asfortranarray(own.T)) for own in chain(before, map(read, blocks), after)]
    found = np.concatenate([*parts, matcher.finish()])
    return found[(first * BLOCK <= found["sample"]) & (found["sample"] < stop * BLOCK)]


def _match(baseline: Baseline, units: list[Unit], basis: Floats, blocks: range) -> None:
    """Give the units the spikes that their templates find, and make their mean amplitudes 1."""
    match = partial(_match_stretch, baseline, templates_of(units, basis))
    with ThreadPoolExecutor(n_cores()) as pool:
        found = np.concatenate([*pool.map(match, np.array_split(blocks, min(N_STRETCHES, len(blocks))))])
    for u, unit in enumerate(units):
        own = found[found["unit"] == u]
        time, amplitude = own["sample"] + own["time"], own["amplitude"].copy()
        if unit.name is None:
            unit.time, unit.amplitude = time, amplitude
        else:
            confirm(unit, time, amplitude, baseline.setup.timing.trough)
        if len(unit.time):
            mean = float(unit.amplitude.mean())
            unit.waveform, unit.amplitude = unit.waveform * mean, unit.amplitude / mean
