"""`report` and `export`: files for a paper and for other programs, from a recorded run."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from synchroscope._cli.destination import check_new, tidy_when_terminated, writing
from synchroscope._cli.terminal import counted, number, progress, say, say_long_table, say_table
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream._wire.stimuli import STIMULATED
from synchroscope.stream.recording import Recording, export, open_recording
from synchroscope.stream.recording._reader import is_plate

if TYPE_CHECKING:  # Only `report` needs the measures, and `export` does not wait for them.
    from synchroscope.stream._analysis.report.effects import Effect
    from synchroscope.stream._analysis.report.holding import Hold

_BY_SUFFIX = {".nwb": "nwb", ".txt": "pyspike"}


def report_run(run: Path, folder: Path, window_s: float, well: str | None = None) -> None:
    if not 0 < window_s < math.inf:
        raise UserError(f"--window is {window_s}; give a number of seconds above 0")
    require("matplotlib", "plots", "a report")
    recording = _opened(run, well)
    check_new(folder, is_folder=True)
    caveats = (_report_plate if is_plate(recording) else _report_one)(recording, folder, window_s)
    for note in (*caveats, *recording.notes):
        say(f"note: {note}")
    say(f"wrote {', '.join(sorted(file.name for file in folder.iterdir()))} in {folder}")


def _opened(run: Path, well: str | None) -> Recording:
    return open_recording(run) if well is None else open_recording(run).well(well)


def _report_one(recording: Recording, folder: Path, window_s: float) -> list[str]:
    from synchroscope.stream._analysis.report.run_report import write_report

    with writing(folder) as made, progress() as report:
        effects, holds, caveats, onset = write_report(recording, made, window_s, report)
    if effects:
        say(f"change from the {window_s:g} s before {onset} to the {window_s:g} s after:")
        say_table([["", "group", "trials", "change", "95 % confidence", "p"], *map(_row, effects)])
    _show_holds([_hold_row(own) for own in holds])
    if not (effects or holds):
        say("the run has no stimulated, sham or observed trials to compare")
    return caveats


def _report_plate(recording: Recording, folder: Path, window_s: float) -> list[str]:
    from synchroscope.measures._chance.verdict import SIGNIFICANT
    from synchroscope.stream._analysis.averages import QUANTITIES
    from synchroscope.stream._analysis.report.plate_report import write_plate_report

    with writing(folder) as made, progress() as report:
        wells, shown, holds, caveats, onset = write_plate_report(recording, made, window_s, report)
    fates = sorted({fate for own in wells for fate in own.fates}, key=lambda fate: (fate != STIMULATED, fate))
    rows = [
        [own.well, f"{own.active_trains}/{own.trains}", number(own.rate_hz, 2), f"{own.lost_s:.1f}"]
        + [f"{own.fates[fate]:,}" for fate in fates]
        for own in wells
    ]
    say_long_table(["well", "active", "Hz", "s lost", *fates], rows)
    if few := [own.well for own in wells if own.too_few_spikes]:
        say(f"too few spikes to judge synchrony in {counted(len(few), 'well')}: {', '.join(few)}")
    for (rule, group), effects in shown.items():
        cells: dict[str, dict[str, str]] = {}
        for well, effect, p_holm in effects:
            own = cells.setdefault(well, dict.fromkeys(("trials", *QUANTITIES), "- "))
            own[effect.measure] = number(effect.change) + ("*" if p_holm < SIGNIFICANT else " ")
            own["trials"] = str(effect.n)  # The rate comes last, and leaves out the fewest.
        say()
        say(f"{rule}, {group}: change from the {window_s:g} s before {onset} to the {window_s:g} s after")
        say_table(
            [
                ["well", "trials", *QUANTITIES.values()],
                *([well, *own.values()] for well, own in cells.items()),
            ]
        )
        say(f"* is p_holm < {SIGNIFICANT:g}; a dash or a missing well means too few trials or spikes")
    _show_holds([_hold_row(own, f"{well}, ") for well, own in holds if own.state == "holding"])
    if not (shown or holds):
        say("no well has enough stimulated, sham or observed trials to compare")
    return [*caveats, "notes.csv has each well's notes, and --well NAME writes the full report on one well"]


def _show_holds(rows: list[list[str]]) -> None:
    from synchroscope.stream._analysis.report.holding import BIN_S

    if rows:
        say(f"how each clamp held its target, in bins of {BIN_S:g} s:")
        say_table([["", "state", "bins", "target", "mean", "RMS error", "stimuli a second"], *rows])


def _row(effect: "Effect") -> list[str]:
    is_known = not (math.isnan(effect.p) or effect.too_few_spikes)
    otherwise = "too few spikes" if effect.too_few_spikes else "-"
    return [
        f"{effect.rule}: {effect.title}",
        effect.group,
        str(effect.n),
        number(effect.change),
        f"{effect.low:.3f} to {effect.high:.3f}" if is_known else otherwise,
        f"{effect.p:.2g}" if is_known else "-",
    ]


def _hold_row(hold: "Hold", where: str = "") -> list[str]:
    numbers = str(hold.n_bins), f"{hold.target:g}", number(hold.mean), hold.error, f"{hold.stimuli_hz:.2f}"
    return [f"{where}{hold.rule}: {hold.title}", hold.state, *numbers]


def export_run(path: Path, destination: Path, format: str | None, well: str | None = None) -> None:
    recording = _opened(path, well)
    format = (format or _BY_SUFFIX.get(destination.suffix.lower(), "csv")).lower()
    with tidy_when_terminated():
        written = export(recording, destination, format)
    for note in recording.notes:
        say(f"note: {note}")
    if format == "pyspike" and (n_parts := sum(1 for _ in written.rglob("*-part-*.txt"))):
        say(
            f"note: this format cannot mark time that was not observed, so epochs are cut there, into "
            f"{n_parts:,} files; csv and nwb keep them whole"
        )
    say(f"wrote {written}")
