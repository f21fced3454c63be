"""The report on a plate: each well is studied as a run of its own, and the findings stand side by side."""

import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import length_s, union
from synchroscope.measures._chance.enough import is_active, well_has_enough_spikes
from synchroscope.measures._chance.verdict import SIGNIFICANT
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.record import config_of
from synchroscope.stream._analysis.report.effects import Effect
from synchroscope.stream._analysis.report.holding import Bin, Hold
from synchroscope.stream._analysis.report.lost_time import lost_in
from synchroscope.stream._analysis.report.methods import Course, plate_methods_text
from synchroscope.stream._analysis.report.plate_figures import save_effects_figure, save_grids_figure
from synchroscope.stream._analysis.report.run_report import Study, gathered, onset_of, study_of
from synchroscope.stream._analysis.report.trials import columns_of_trials
from synchroscope.stream._analysis.well_notes import joined_notes
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._wire.stimuli import STIMULATED
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._reader import no_data

_Group = tuple[str, str]
"""A rule, and a group of its trials or a difference between two."""


class WellRow(NamedTuple):
    """`rate_hz` is the mean of the active trains. `lost_s` was blanked, flagged or not recorded."""

    well: str
    trains: int
    active_trains: int
    n_spikes: int
    rate_hz: float
    too_few_spikes: bool
    duration_s: float
    lost_s: float
    fates: Counter[str]


class WellEffect(NamedTuple):
    """`p_holm` is corrected for the wells that have this rule, measure and group."""

    well: str
    effect: Effect
    p_holm: float


class PlateFindings(NamedTuple):
    wells: list[WellRow]
    shown: dict[_Group, list[WellEffect]]
    """By rule and group, the effects that have a p-value: those against controls, if a rule had any."""
    holds: list[tuple[str, Hold]]
    caveats: list[str]
    onset: str


def write_plate_report(
    recording: Recording, folder: Path, window_s: float, report: Callable[[float], None]
) -> PlateFindings:
    if not recording.wells:
        raise UserError(f"{recording.path} has nothing to report: it {no_data(recording.notes)}")
    config, course, wells = config_of(recording), Course(), []
    found: dict[str, Study] = {}
    groups: set[_Group] = set()
    folder.mkdir(exist_ok=True)
    columns = columns_of_trials(config.trigger)

    def trial_rows() -> Iterator[list[object]]:
        """One well's trials are in memory at a time."""
        for well in recording.wells:
            with tempfile.TemporaryFile() as file:
                log = gathered(own := recording.well(well), file)
                trials, found[well] = study_of(own, config_of(own), log, window_s)
            wells.append(_row(well, log, trials.fates))
            course.add(trials)
            groups.update((rule, group) for rule, each in trials.groups.items() for group in each)
            yield from ([*trials.row(i)[: len(columns)], well] for i in range(len(trials.decisions)))
            report(0.9 * len(wells) / len(recording.wells))

    write_csv(folder / "trials.csv", [*columns, "well"], trial_rows())
    fates = [fate for fate, _ in sum((own.fates for own in wells), Counter[str]()).most_common()]
    rows = ([*own[:-1], own.fates.total(), *(own.fates[fate] for fate in fates)] for own in wells)
    write_csv(folder / "wells.csv", [*WellRow._fields[:-1], "decisions", *fates], rows)
    effects = _corrected(found)
    rows = ([*own.effect, own.p_holm, own.well] for own in effects)
    write_csv(folder / "effects.csv", [*Effect._fields, "p_holm", "well"], rows)
    if bins := [(*own, well) for well, study in found.items() for own in study.bins]:
        write_csv(folder / "clamp.csv", [*Bin._fields, "well"], bins)
    notes = ((note, well) for well, study in found.items() for note in study.caveats)
    write_csv(folder / "notes.csv", ["note", "well"], notes)
    shown = _shown(effects, groups)
    caveats = [
        *joined_notes({well: own.caveats for well, own in found.items()}),
        *_on_many_tests(shown, groups),
    ]
    methods = plate_methods_text(recording, config, course, window_s, caveats)
    (folder / "methods.txt").write_text(methods, "utf-8")
    save_grids_figure(folder, _grids(wells))
    if shown:
        save_effects_figure(folder, recording.wells, shown)
    holds = [(well, own) for well, study in found.items() for own in study.holds]
    return PlateFindings(wells, shown, holds, caveats, onset_of(config, (own.effect for own in effects)))


def _row(well: str, log: PassLog, fates: Sequence[str]) -> WellRow:
    """A train's rate is over the time in which it was observed, so that an exclusion does not lower it."""
    totals: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    duration_s = lost_s = 0.0
    for epoch in log.epochs:
        own_s = epoch.end_s - epoch.start_s
        for label, count in zip(epoch.header.train_labels, epoch.counts.tolist(), strict=True):
            totals[label] += count, own_s - length_s(epoch.blanked_s)
        duration_s += own_s
        lost_s += length_s(union(np.concatenate([epoch.blanked_s, lost_in(epoch, log.gaps, ())])))
    counts, observed_s = np.transpose(list(totals.values()))
    active = is_active(counts, observed_s)
    rate_hz = float(np.mean(counts[active] / observed_s[active])) if active.any() else math.nan
    is_few = not well_has_enough_spikes(counts, observed_s.max())
    return WellRow(
        well,
        len(counts),
        int(active.sum()),
        int(counts.sum()),
        rate_hz,
        is_few,
        duration_s,
        lost_s,
        Counter(fates),
    )


def _corrected(found: dict[str, Study]) -> list[WellEffect]:
    families: defaultdict[tuple[str, str, str], dict[str, float]] = defaultdict(dict)
    for well, study in found.items():
        for own in study.effects:
            if not (math.isnan(own.p) or own.too_few_spikes):
                families[own.rule, own.measure, own.group][well] = own.p
    p_holm = {key: dict(zip(ps, holm([*ps.values()]), strict=True)) for key, ps in families.items()}
    return [
        WellEffect(well, own, p_holm.get((own.rule, own.measure, own.group), {}).get(well, math.nan))
        for well, study in found.items()
        for own in study.effects
    ]


def holm(ps: Sequence[float]) -> list[float]:
    """Holm's step-down correction, which bounds the chance of any false finding among them."""
    order, corrected = np.argsort(ps), np.empty(len(ps))
    corrected[order] = np.maximum.accumulate(np.take(ps, order) * np.arange(len(ps), 0, -1))
    return [min(1.0, own) for own in corrected.tolist()]


def _shown(effects: list[WellEffect], groups: set[_Group]) -> dict[_Group, list[WellEffect]]:
    """Any effect that is not of one of the `groups` is a difference between two."""
    shown = defaultdict(list)
    controlled = {rule for rule, _ in {(own.effect.rule, own.effect.group) for own in effects} - groups}
    for own in effects:
        key = own.effect.rule, own.effect.group
        if not (math.isnan(own.p_holm) or (key in groups and own.effect.rule in controlled)):
            shown[key].append(own)
    return dict(shown)


def _on_many_tests(shown: dict[_Group, list[WellEffect]], groups: set[_Group]) -> Iterator[str]:
    if ps := [own.effect.p for effects in shown.values() for own in effects]:
        yield (
            f"Of these {len(ps):,} tests, {sum(p < SIGNIFICANT for p in ps):,} gave p < {SIGNIFICANT:g}, and "
            f"{SIGNIFICANT * len(ps):.1f} would by chance alone. So go by p_holm, which is corrected for the "
            "number of wells by Holm's method, though not for that of the measures. To compare treatments of "
            "wells, take each well's change as one sample."
        )
    for rule in sorted({rule for rule, _ in groups.intersection(shown)}):
        yield f"No well has shams to compare {rule!r} with, so a change need not be due to the stimulus."


def _grids(wells: list[WellRow]) -> dict[str, dict[str, float]]:
    grids = {
        "Rate of the active trains (Hz)": {own.well: own.rate_hz for own in wells},
        "Time lost (%)": {own.well: 100 * own.lost_s / (own.duration_s or math.nan) for own in wells},
    }
    if any(own.fates for own in wells):
        grids["Decisions"] = {own.well: own.fates.total() for own in wells}
        grids["Stimulated"] = {own.well: own.fates[STIMULATED] for own in wells}
    return grids
