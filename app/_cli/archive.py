"""`analyze` on many recordings, here or on a Dask cluster."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from synchroscope._cli.analyze import TITLES, check_new, print_json
from synchroscope._cli.job import Job
from synchroscope._cli.progress import progress
from synchroscope._cli.terminal import complain, limits, number, say, say_table
from synchroscope.stream._analysis import as_text
from synchroscope.stream._csv import write_csv
from synchroscope.stream._errors import UserError, require

_FACTS = ("n_trains", "n_spikes", "duration_s", *TITLES, "max_silence_s", "max_tau_s")
_COLUMNS = (
    "file",
    *_FACTS,
    *(f"poisson_{name}" for name in TITLES),
    "n_epochs",
    "n_decisions",
    "notes",
    "error",
)
_CONNECT_S = 10
_BETWEEN_NOTES = " | "


def analyze_many(
    paths: list[Path], job: Job, as_json: bool, table: Path | None, jobs: int, scheduler: str | None
) -> bool:
    """Returns whether every recording could be analyzed."""
    if table:
        check_new(table)
    rows: list[dict[str, Any]] = []
    try:
        with progress() as report:
            results = _on_cluster(paths, job, scheduler) if scheduler else _here(paths, job, jobs)
            for path, row in zip(paths, results, strict=True):
                rows.append({**row, "file": as_text(path)})
                report(len(rows) / len(paths))
    finally:  # After Ctrl-C, keep what is done.
        if table and rows:
            columns = list(dict.fromkeys([*_COLUMNS, *(key for row in rows for key in row)]))
            write_csv(table, columns, ([row.get(key) for key in columns] for row in rows))
    done = [row for row in rows if not row["error"]]
    if as_json:
        print_json(rows)
    elif done:
        _print_rows(done)
        if window_s := job.arguments["window_s"]:
            say("averages from {:g} s to {:g} s".format(*window_s))
    for row in rows:
        if row["error"]:
            complain(row["error"])
    return len(done) == len(rows)


def _print_rows(rows: list[dict[str, Any]]) -> None:
    lines = [["file", "trains", "spikes", *TITLES.values(), ""]]
    for row in rows:
        values = [number(row[name], 6) for name in TITLES]
        lines.append([row["file"], str(row["n_trains"]), str(row["n_spikes"]), *values, limits(row)])
    say_table(lines)
    notes: list[list[str]] = [row["notes"].split(_BETWEEN_NOTES) if row["notes"] else [] for row in rows]
    shared = [note for note in notes[0] if all(note in own for own in notes)]
    for note in shared:
        say(f"note: {note}")
    for row, own in zip(rows, notes, strict=True):
        for note in own:
            if note not in shared:
                say(f"note: {row['file']}: {note}")


def _row(packed_job: bytes, path: str, on_progress: Callable[[float], None] | None = None) -> dict[str, Any]:
    try:
        result = msgspec.msgpack.decode(packed_job, type=Job).run(path, on_progress=on_progress)
    except Exception as error:  # Whatever one file does, the others go on.
        text = str(error) if isinstance(error, UserError) else repr(error)
        return {"error": as_text(text if path in text else f"{path}: {text}")}
    return {
        **{key: result[key] for key in _FACTS},
        **{f"poisson_{name}": result["poisson"][name] for name in TITLES},
        **{
            f"subset/{subset}/{name}": own[name]
            for subset, own in result["subsets"].items()
            for name in TITLES
        },
        "n_epochs": len(result["epochs"]),
        "n_decisions": len(result["decisions"]),
        "notes": _BETWEEN_NOTES.join(result["notes"]),
        "error": None,
    }


def _here(paths: list[Path], job: Job, jobs: int) -> Iterator[dict[str, Any]]:
    work = partial(_row, msgspec.msgpack.encode(job))
    if jobs == 1:
        yield from map(work, map(str, paths))
        return
    stopped = threading.Event()

    def give_up_if_stopped(_: float) -> None:
        if stopped.is_set():
            raise CancelledError

    with ThreadPoolExecutor(jobs) as pool:  # The kernels free the GIL.
        try:
            yield from pool.map(partial(work, on_progress=give_up_if_stopped), map(str, paths))
        finally:  # Ctrl-C reaches only this thread, and the pool waits for the others.
            stopped.set()


def _on_cluster(paths: list[Path], job: Job, scheduler: str) -> Iterator[dict[str, Any]]:
    distributed = require("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError):
        raise UserError(
            f"no Dask scheduler answers at {scheduler}; start one, or leave --scheduler out"
        ) from None
    with client:
        if not client.nthreads():
            say(f"waiting for a worker to join {scheduler}", sys.stderr)
        packed = msgspec.msgpack.encode(job)
        futures = [client.submit(_row, packed, os.path.abspath(path), pure=False) for path in paths]
        for path, future in zip(paths, futures, strict=True):
            try:
                yield future.result()
            except Exception as error:  # Such as a worker that died on this file.
                yield {"error": f"{as_text(path)}: {error!r}"}
