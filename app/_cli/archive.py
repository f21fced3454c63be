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
from synchroscope._cli.archive_rows import (
    Row,
    failure,
    goes_by_well,
    rows_of,
    with_silenced_wells,
    write_rows,
)
from synchroscope._cli.archive_text import print_errors, print_rows
from synchroscope._cli.destination import check_new, check_plot, writing
from synchroscope._cli.result_text import print_averaging
from synchroscope._cli.terminal import progress, say
from synchroscope.measures._chance.levels import Study, SurrogateValues, on_all_cores
from synchroscope.stream._analysis.analyze import Hooks
from synchroscope.stream._analysis.passes import as_text
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream.files._spikes.names import is_well

_CONNECT_S = 10


def analyze_many(
    paths: list[Path],
    plan: AnalysisPlan,
    by: str | None,
    as_json: bool,
    table: Path | None,
    plot: Path | None,
    jobs: int,
    scheduler: str | None,
) -> bool:
    """Returns whether every recording could be analyzed."""
    if table:
        check_new(table)
    if plot:
        _check_plate_plot(plot, paths, plan, by, table)
    by_file: list[tuple[Path, list[Row]]] = []
    try:
        with progress() as report:
            results = (
                _on_cluster(paths, plan, by, scheduler)
                if scheduler
                else _here(paths, plan, by, jobs, lambda done: report((len(by_file) + done) / len(paths)))
            )
            for path, own in zip(paths, results, strict=True):
                by_file.append((path, own))
                report(len(by_file) / len(paths))
    finally:  # After Ctrl-C, keep what is done.
        rows = list(with_silenced_wells(by_file, plan))
        if table and rows:
            with writing(table) as made:
                write_rows(made, rows)
    done = [row for row in rows if not row["error"]]
    if as_json:
        print_json(rows)
    elif done:
        request = plan.request
        print_averaging(request.window_s, request.around is not None, len(request.windows_s or ()))
        print_rows(done)
    print_errors(rows)
    if plot and (wells := [row for row in rows if is_well(row.get("by", ""))]):
        from synchroscope.stream._analysis.report.plates import save_plate_figure

        with writing(plot) as made:
            save_plate_figure(made, wells)
    for output in filter(None, [table, plot] * (not as_json)):
        if output.exists():
            say(f"wrote {output}")
    return len(done) == len(rows)


def _check_plate_plot(
    plot: Path, paths: list[Path], plan: AnalysisPlan, by: str | None, table: Path | None
) -> None:
    if not (is_well(by) if by else all(goes_by_well(path, plan) for path in paths)):
        raise UserError("--plot takes one recording, with no --by, --table or --scheduler; or else --by well")
    if table and table.absolute() == plot.absolute():
        raise UserError(f"--table and --plot both name {plot}; give two files")
    check_plot(plot)
    require("matplotlib", "plots", "a figure of the plate")


def _rows(
    packed_plan: bytes,
    by: str | None,
    path: str,
    on_progress: Callable[[float], None] | None = None,
    is_spread: bool = False,
) -> list[Row]:
    hooks = Hooks(on_progress=on_progress, spread=_over_the_cluster if is_spread else on_all_cores)
    return rows_of(path, msgspec.msgpack.decode(packed_plan, type=AnalysisPlan), by, hooks)


def _here(
    paths: list[Path],
    plan: AnalysisPlan,
    by: str | None,
    jobs: int,
    report: Callable[[float], None] | None = None,
) -> Iterator[list[Row]]:
    """With one job, `report` hears what share of the present file is done."""
    work = partial(_rows, msgspec.msgpack.encode(plan), by)
    if jobs == 1:
        yield from map(partial(work, on_progress=report), map(str, paths))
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
                yield [failure(as_text(path), error)]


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
