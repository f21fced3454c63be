"""`analyze` on many recordings, or on each well or trial of them, here or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import msgspec

from synchroscope._cli.analyze import check_new, print_json
from synchroscope._cli.cluster import connected, over_the_cluster
from synchroscope._cli.job import Job
from synchroscope._cli.progress import progress
from synchroscope._cli.result_text import print_averaging
from synchroscope._cli.rows import Row, print_rows, row_of, write_rows
from synchroscope._cli.terminal import complain
from synchroscope.measures._chance.levels import on_all_cores
from synchroscope.stream import files
from synchroscope.stream._analysis.passes import as_text
from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files import SpikeFile


def analyze_many(
    paths: list[Path],
    job: Job,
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
            results = _on_cluster(paths, job, by, scheduler) if scheduler else _here(paths, job, by, jobs)
            for n_done, (path, own) in enumerate(zip(paths, results, strict=True), 1):
                rows += [{"file": as_text(path), **row} for row in own]
                report(n_done / len(paths))
    finally:  # After Ctrl-C, keep what is done.
        if table and rows:
            write_rows(table, rows)
    done = [row for row in rows if not row["error"]]
    if as_json:
        print_json(rows)
    elif done:
        request = job.request
        print_averaging(request.window_s, request.around is not None, len(request.windows_s or ()))
        print_rows(done, by)
    for row in rows:
        if row["error"]:
            complain(row["error"])
    return len(done) == len(rows)


def _rows(
    packed_job: bytes,
    by: str | None,
    path: str,
    on_progress: Callable[[float], None] | None = None,
    is_spread: bool = False,
) -> list[Row]:
    """Whatever one file or part does, the others go on."""
    job = msgspec.msgpack.decode(packed_job, type=Job)
    spread = over_the_cluster if is_spread else on_all_cores

    def row(source: str | SpikeFile, name: str) -> Row:
        try:
            return row_of(job.run(source, on_progress=on_progress, spread=spread))
        except Exception as error:
            return _failure(name, error)

    if by is None:
        return [row(path, path)]
    try:
        parts = files.open_parts(path, by, job.options)
    except Exception as error:
        return [_failure(path, error)]
    return [{"by": by, "part": name, **row(part, f"{path}, {by} {name}")} for name, part in parts.items()]


def _failure(name: str, error: Exception) -> Row:
    text = str(error) if isinstance(error, UserError) else repr(error)
    return {"error": as_text(text if name in text else f"{name}: {text}")}


def _here(paths: list[Path], job: Job, by: str | None, jobs: int) -> Iterator[list[Row]]:
    work = partial(_rows, msgspec.msgpack.encode(job), by)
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


def _on_cluster(paths: list[Path], job: Job, by: str | None, scheduler: str) -> Iterator[list[Row]]:
    with connected(scheduler) as client:
        packed = msgspec.msgpack.encode(job)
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
