"""`analyze` with a row for each recording, well or trial, here or on a Dask cluster."""

import io
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from synchroscope._cli.analyze import AnalysisPlan, print_json
from synchroscope._cli.destination import check_new, writing
from synchroscope._cli.result_text import print_averaging, sampling, settings
from synchroscope._cli.terminal import complain, number, progress, say, say_table
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.levels import Study, SurrogateValues, on_all_cores
from synchroscope.stream import files
from synchroscope.stream._analysis.analyze import Hooks
from synchroscope.stream._analysis.passes import as_text
from synchroscope.stream._analysis.result import AnalysisResult, Ranking, SetResult
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream._core.text import write_csv
from synchroscope.stream.files import SpikeFile

Row = dict[str, Any]
"""The cells of a table's row by their column, which depend on the subsets and the options."""

_CONNECT_S = 10
_BETWEEN_NOTES = " | "
_FACTS = ("n_trains", "n_spikes", "duration_s", *STANDARD, "max_silence_s", "max_tau_s")
_COLUMNS = (*_FACTS, *(f"poisson_{name}" for name in STANDARD), "n_epochs", "n_decisions", "notes", "error")
# JSON only.
_NESTED = (
    "chance",
    "surrogates",
    "subsets",
    "order",
    "filtered",
    "windows",
    "pairs",
    "health",
    "events",
    "assemblies",
)
_FURTHER = {
    "chance_spike_sync_mean": "its chance",
    "chance_spike_sync_p": "p",
    "n_kept_spikes": "spikes kept",
    "sorted_synfire_indicator": "Synfire, sorted",
    "lead": "lead",
    "order_p": "p",
    "events_per_minute": "events a minute",
    "event_duration_s": "lasting (s)",
    "event_width_s": "width (s)",
}


def analyze_many(
    paths: list[Path],
    plan: AnalysisPlan,
    by: str | None,
    as_json: bool,
    table: Path | None,
    jobs: int,
    scheduler: str | None,
) -> bool:
    """Returns whether every recording could be analyzed."""
    if table:
        check_new(table)
    rows: list[Row] = []
    try:
        with progress() as report:
            results = _on_cluster(paths, plan, by, scheduler) if scheduler else _here(paths, plan, by, jobs)
            for n_done, (path, own) in enumerate(zip(paths, results, strict=True), 1):
                rows += [{"file": as_text(path), **row} for row in own]
                report(n_done / len(paths))
    finally:  # After Ctrl-C, keep what is done.
        if table and rows:
            with writing(table) as made:
                _write_rows(made, rows)
    done = [row for row in rows if not row["error"]]
    if as_json:
        print_json(rows)
    elif done:
        request = plan.request
        print_averaging(request.window_s, request.around is not None, len(request.windows_s or ()))
        _print_rows(done, by)
    for row in rows:
        if row["error"]:
            complain(row["error"])
    return len(done) == len(rows)


def _rows(
    packed_plan: bytes,
    by: str | None,
    path: str,
    on_progress: Callable[[float], None] | None = None,
    is_spread: bool = False,
) -> list[Row]:
    """Whatever one file or part does, the others go on."""
    plan = msgspec.msgpack.decode(packed_plan, type=AnalysisPlan)
    spread = _over_the_cluster if is_spread else on_all_cores

    def row(source: str | SpikeFile, name: str) -> Row:
        try:
            return _row_of(plan.run(source, Hooks(on_progress=on_progress, spread=spread)))
        except Exception as error:
            return _failure(name, error)

    if by is None:
        return [row(path, path)]
    try:
        parts = files.open_parts(path, by, plan.options)
    except Exception as error:
        return [_failure(path, error)]
    return [{"by": by, "part": name, **row(part, f"{path}, {by} {name}")} for name, part in parts.items()]


def _failure(name: str, error: Exception) -> Row:
    text = str(error) if isinstance(error, UserError) else repr(error)
    return {"error": as_text(text if name in text else f"{name}: {text}")}


def _here(paths: list[Path], plan: AnalysisPlan, by: str | None, jobs: int) -> Iterator[list[Row]]:
    work = partial(_rows, msgspec.msgpack.encode(plan), by)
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


def _on_cluster(paths: list[Path], plan: AnalysisPlan, by: str | None, scheduler: str) -> Iterator[list[Row]]:
    with _connected(scheduler) as client:
        packed = msgspec.msgpack.encode(plan)
        # With enough files to occupy every thread, spreading their surrogates would only move data about.
        is_spread = len(paths) == 1 or len(paths) < sum(client.nthreads().values())
        futures = [
            client.submit(_rows, packed, by, os.path.abspath(path), None, is_spread, pure=False)
            for path in paths
        ]
        for path, future in zip(paths, futures, strict=True):
            try:
                yield future.result()
            except Exception as error:  # Such as a worker that died on this file.
                yield [_failure(as_text(path), error)]


@contextmanager
def _connected(scheduler: str) -> Iterator[Any]:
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
        yield client


def _over_the_cluster(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
    """A `Spread` for a task that runs on a worker. That gives up its thread while it waits.

    Only plain data travels.
    """
    import distributed

    with distributed.worker_client() as client:
        packed = client.scatter(_pack(study), hash=False)
        futures = [client.submit(_run_surrogates, packed, own.start, own.stop, pure=False) for own in batches]
        while futures:
            yield _unpack(futures.pop(0).result(), SurrogateValues)


def _run_surrogates(packed_study: bytes, first: int, stop: int) -> bytes:
    return _pack(_unpack(packed_study, Study).run(range(first, stop)))


def _pack(value: Study | SurrogateValues) -> bytes:
    def as_bytes(array: Any) -> bytes:
        np.save(file := io.BytesIO(), array, allow_pickle=False)
        return file.getvalue()

    return msgspec.msgpack.encode(value, enc_hook=as_bytes)


def _unpack(packed: bytes, kind: type) -> Any:
    return msgspec.msgpack.decode(packed, type=kind, dec_hook=lambda _, own: np.load(io.BytesIO(own)))


def _row_of(result: AnalysisResult) -> Row:
    whole, own = result.as_dict(), result.all_trains
    row = {key: whole[key] for key in (*_FACTS, "read", "mrts_s", "rate_independent", "decisions_source")}
    row |= {f"poisson_{name}": value for name, value in own.poisson.items()} | _cells(own)
    for name, subset in result.subsets.items():
        row |= {f"subset/{name}/{key}": value for key, value in _cells(subset).items()}
    if events := result.events:
        row |= {
            "events_per_minute": events.per_minute,
            "event_duration_s": events.median_duration_s,
            "event_width_s": events.width_s,
        }
    notes = result.notes
    if own.surrogates and (sample := sampling(own.surrogates)):
        notes = [*notes, f"chance is tested on a sample: {sample}"]
    return row | {
        "n_epochs": len(result.coverage.epochs),
        "n_decisions": len(result.decisions.shown),
        "notes": _BETWEEN_NOTES.join(notes),
        "error": None,
        **{key: whole.get(key) for key in _NESTED},
    }


def _cells(own: SetResult) -> Row:
    cells: Row = dict(own.values)
    for name, level in (own.chance or {}).items():
        cells |= {f"chance_{name}_{key}": value for key, value in level.as_dict().items()}
    if own.filtered:
        cells["n_kept_spikes"] = own.filtered.n_spikes
    if own.order:
        if isinstance(found := own.order.finding, Ranking):
            cells["synfire_indicator"] = found.synfire_indicator
            cells["sorted_synfire_indicator"] = found.sorted_synfire_indicator
        else:
            cells |= found.as_dict()
        cells["order_p"] = own.order.chance.p if own.order.chance else None
    return cells


def _write_rows(path: Path, rows: list[Row]) -> None:
    keys = dict.fromkeys(key for row in rows for key in row if key not in _NESTED)
    columns = list(dict.fromkeys(["file", *(key for key in ("by", "part") if key in keys), *_COLUMNS, *keys]))
    write_csv(path, columns, ([row.get(key) for key in columns] for row in rows))


def _sets(name: str, row: Row) -> list[tuple[str, Row, str]]:
    """The title, cells and remark of a line for all trains, and of one for each subset."""
    lines = [(name, row, settings(msgspec.convert(row, MeasureOptions)))]
    for subset in row["subsets"]:
        prefix = f"subset/{subset}/"
        cells = {key.removeprefix(prefix): value for key, value in row.items() if key.startswith(prefix)}
        lines.append((f"{name}, {subset}", cells, ""))
    return lines


def _print_rows(rows: list[Row], by: str | None) -> None:
    is_one_file = len({row["file"] for row in rows}) == 1
    names = [
        f"{row['file']}, " * (not is_one_file) + f"{by} {row['part']}" if by else row["file"] for row in rows
    ]
    sets = [own for name, row in zip(names, rows, strict=True) for own in _sets(name, row)]
    further = {key: title for key, title in _FURTHER.items() if any(key in own for _, own, _ in sets)}
    titles = [*(own.title for own in STANDARD.values()), *further.values()]
    lines = [["" if by else "file", "trains", "spikes", *titles, ""]]
    for name, cells, remark in sets:
        values = [number(cells[key], 6) for key in STANDARD]
        values += [number(cells.get(key), 0 if key == "n_kept_spikes" else 3) for key in further]
        lines.append([name, *(str(cells.get(key, "")) for key in ("n_trains", "n_spikes")), *values, remark])
    say_table(lines)
    if unshown := [key for key in ("windows", "pairs", "assemblies") if any(row[key] for row in rows)]:
        say(f"--json has the values of the single {' and '.join(unshown)}")
    for name, row in zip(names, rows, strict=True):
        say(f"{name}: read {row['read']}")
    notes: list[list[str]] = [row["notes"].split(_BETWEEN_NOTES) if row["notes"] else [] for row in rows]
    shared = [note for note in notes[0] if all(note in own for own in notes)]
    for note in shared:
        say(f"note: {note}")
    for name, own in zip(names, notes, strict=True):
        for note in own:
            if note not in shared:
                say(f"note: {name}: {note}")
