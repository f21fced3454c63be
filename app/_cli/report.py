"""`report` and `export`: files for a paper and for other programs, from a recorded run."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from synchroscope._cli.destination import check_new, tidy_when_terminated, writing
from synchroscope._cli.terminal import number, progress, say, say_table
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream.recording import export, open_recording

if TYPE_CHECKING:  # Only `report` needs the measures, and `export` does not wait for them.
    from synchroscope.stream._analysis.report.effects import Effect
    from synchroscope.stream._analysis.report.holding import Hold

_BY_SUFFIX = {".nwb": "nwb", ".txt": "pyspike"}


def report_run(run: Path, folder: Path, window_s: float) -> None:
    if not 0 < window_s < math.inf:
        raise UserError(f"--window is {window_s}; give a number of seconds above 0")
    require("matplotlib", "plots", "a report")
    from synchroscope.stream._analysis.report.holding import BIN_S
    from synchroscope.stream._analysis.report.run_report import write_report

    recording = open_recording(run)
    check_new(folder, is_folder=True)
    with writing(folder) as made, progress() as report:
        effects, holds, caveats, onset = write_report(recording, made, window_s, report)
    if effects:
        say(f"change from the {window_s:g} s before {onset} to the {window_s:g} s after:")
        say_table([["", "group", "trials", "change", "95 % confidence", "p"], *map(_row, effects)])
    if holds:
        say(f"how each clamp held its target, in bins of {BIN_S:g} s:")
        columns = ["", "state", "bins", "target", "mean", "RMS error", "stimuli a second"]
        say_table([columns, *map(_hold_row, holds)])
    if not (effects or holds):
        say("the run has no stimulated, sham or observed trials to compare")
    for note in (*caveats, *recording.notes):
        say(f"note: {note}")
    say(f"wrote {', '.join(sorted(file.name for file in folder.iterdir()))} in {folder}")


def _row(effect: "Effect") -> list[str]:
    is_known = not math.isnan(effect.p)
    return [
        f"{effect.rule}: {effect.title}",
        effect.group,
        str(effect.n),
        number(effect.change),
        f"{effect.low:.3f} to {effect.high:.3f}" if is_known else "-",
        f"{effect.p:.2g}" if is_known else "-",
    ]


def _hold_row(hold: "Hold") -> list[str]:
    numbers = str(hold.n_bins), f"{hold.target:g}", number(hold.mean), hold.error, f"{hold.stimuli_hz:.2f}"
    return [f"{hold.rule}: {hold.title}", hold.state, *numbers]


def export_run(path: Path, destination: Path, format: str | None) -> None:
    recording = open_recording(path)
    format = (format or _BY_SUFFIX.get(destination.suffix.lower(), "csv")).lower()
    with tidy_when_terminated():
        written = export(recording, destination, format)
    for note in recording.notes:
        say(f"note: {note}")
    say(f"wrote {written}")
