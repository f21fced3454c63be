"""`analyze` on one recording."""

import json
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec

from synchroscope._cli.job import Job
from synchroscope._cli.progress import progress
from synchroscope._cli.spool import Spool
from synchroscope._cli.terminal import counted, limits, number, say, say_table
from synchroscope.stream._analysis import as_text
from synchroscope.stream._errors import UserError

TITLES = {
    "isi_distance": "ISI-distance",
    "spike_distance": "SPIKE-distance",
    "spike_sync": "SPIKE-Synchronization",
}
_MOST_DECISIONS = 20
_SUMMARY = "summary.json"


def analyze_one(path: Path, job: Job, as_json: bool, save: Path | None, plot: Path | None) -> None:
    if save and plot and save.absolute() == plot.absolute():
        raise UserError(f"--save and --plot both name {save}; give a folder and an HTML file")
    if save:
        check_new(save, is_folder=True)
    if plot:
        check_new(plot)
    if save or plot:
        result = _run_and_save(path, job, save, plot)
    else:
        with progress() as report:
            result = job.run(path, on_progress=report)
    if as_json:
        print_json(result)
    else:
        _print_result(result)
        for output in filter(None, (save, plot)):
            say(f"wrote {output}")


def check_new(path: Path, is_folder: bool = False) -> None:
    """Before the work, so that none is wasted."""
    if path.exists() and not (is_folder and path.is_dir() and not any(path.iterdir())):
        raise UserError(f"{path} exists already; remove it or choose another name")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        probe = path / _SUMMARY if path.is_dir() else path
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


def print_json(result: object) -> None:
    """NaN and infinity become null, and the text stays ASCII for any terminal."""
    print(json.dumps(msgspec.json.decode(msgspec.json.encode(result))))


def _run_and_save(path: Path, job: Job, save: Path | None, plot: Path | None) -> dict[str, Any]:
    with tempfile.TemporaryFile() as file:
        spool = Spool(file)
        with progress() as report:
            result = job.run(path, spool.add, report)
        if save:
            save.mkdir(exist_ok=True)
            spool.save_tables(save, list(result["subsets"]))
            (save / _SUMMARY).write_bytes(msgspec.json.encode({"format_version": 1, **result}))
        if plot:
            from synchroscope.dashboard import save_report

            save_report(plot, spool.messages(), as_text(path.name), result["poisson"])
    return result


def _print_result(result: dict[str, Any]) -> None:
    epochs = result["epochs"]
    span = f"{result['start_s']:g} s to {result['end_s']:g} s"
    if len(epochs) > 1:
        span = f"{result['duration_s']:g} s in {len(epochs)} epochs"
    say(f"{counted(result['n_trains'], 'train')}, {counted(result['n_spikes'], 'spike')}, {span}")
    say(limits(result))
    if result["window_s"]:
        say("averages from {:g} s to {:g} s".format(*result["window_s"]))
    rows = [["", "measured", "Poisson"]]
    for subset, values in {"": result, **result["subsets"]}.items():
        for name, title in TITLES.items():
            label = f"{subset}: {title}" if subset else title
            rows.append([label, number(values[name], 6), number(values["poisson"][name])])
    say_table(rows)
    _print_decisions(result["decisions"])
    for cause, count in Counter(gap["cause"] for gap in result["gaps"] if gap["cause"] != "break").items():
        say(f"note: {counted(count, 'gap')} of the kind {cause!r}; --json lists them")
    for note in result["notes"]:
        say(f"note: {note}")


def _print_decisions(decisions: list[dict[str, Any]]) -> None:
    if not decisions:
        return
    rows = [["trigger", "epoch", "time_s", "decided_s", "value", "outcome"]]
    for made in decisions[:_MOST_DECISIONS]:
        times = number(made["time_s"], 4), number(made["decided_s"], 4)
        rows.append([made["name"], str(made["epoch"]), *times, number(made["value"]), made["outcome"]])
    say()
    say_table(rows)
    totals = Counter((made["name"], made["outcome"]) for made in decisions)
    more = "; --json lists them all" if len(decisions) > _MOST_DECISIONS else ""
    say(", ".join(f"{name}: {count} {outcome}" for (name, outcome), count in totals.items()) + more)
