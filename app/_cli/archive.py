"""`analyze` on many recordings, here or on a Dask cluster."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from synchroscope._cli.analyze import TITLES, check_new, print_json
from synchroscope._cli.job import Job
from synchroscope._cli.progress import progress
from synchroscope._cli.terminal import complain, limits, number, say, say_table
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
                rows.append({**row, "file": str(path)})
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
    for row in rows:
        if row["notes"]:
            say(f"note: {row['file']}: {row['notes']}")


def _row(packed_job: bytes, path: str) -> dict[str, Any]:
    try:
        result = msgspec.msgpack.decode(packed_job, type=Job).run(path)
    except Exception as error:  # Whatever one file does, the others go on.
        text = str(error) if isinstance(error, UserError) else repr(error)
        return {"error": text if path in text else f"{path}: {text}"}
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
        "notes": " | ".join(result["notes"]),
        "error": None,
    }


def _here(paths: list[Path], job: Job, jobs: int) -> Iterator[dict[str, Any]]:
    work = partial(_row, msgspec.msgpack.encode(job))
    if jobs == 1:
        yield from map(work, map(str, paths))
        return
    with ThreadPoolExecutor(jobs) as pool:  # The kernels free the GIL.
        yield from pool.map(work, map(str, paths))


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
                yield {"error": f"{path}: {error!r}"}
