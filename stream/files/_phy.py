"""Kilosort and phy folders."""

import csv
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._lists import listed
from synchroscope.stream.files._numbers import label_of
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._rows import whole_npy
from synchroscope.stream.files._sidecar import read_sidecar
from synchroscope.stream.files._spikes import SpikeFile, ticks_per_second, tidy
from synchroscope.stream.files._text import read_text

_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")
_GROUP_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_kslabel.tsv")


def open_phy(folder: Path, options: FileOptions) -> SpikeFile:
    notes: list[str] = []
    cluster_file = next((folder / name for name in _CLUSTER_FILES if (folder / name).is_file()), None)
    if cluster_file is None:
        raise UserError(
            f"spike_times.npy has no {_CLUSTER_FILES[0]} beside it; give the sorter's whole folder"
        )
    times, clusters = _load(folder / "spike_times.npy"), _load(cluster_file)
    if len(times) != len(clusters):
        raise UserError(
            f"spike_times.npy has {len(times)} spikes and {cluster_file.name} has {len(clusters)}; "
            "take both from the same sorting"
        )
    if options.time_unit is None and times.dtype.kind == "f" and (times != np.rint(times)).any():
        raise UserError("spike_times.npy holds fractions, not sample numbers; give --time-unit")
    in_samples = options.time_unit in (None, "samples")
    if in_samples and options.sample_rate_hz is None and (folder / "params.py").is_file():
        rate_hz = read_sidecar(folder / "params.py").sample_rate_hz
        options = replace(options, sample_rate_hz=rate_hz if rate_hz and rate_hz > 0 else None)
    per_second = ticks_per_second(options, "samples", notes)
    keep = np.isin(clusters, _chosen(folder, np.unique(clusters), options, notes))
    ids, train = np.unique(clusters[keep], return_inverse=True)
    return tidy(times[keep].astype(np.float64) / per_second, train, [str(int(i)) for i in ids], notes)


def _load(path: Path) -> NDArray[np.number]:
    values = whole_npy(path)
    return values(0, values.n_rows).ravel() if values.n_rows else np.empty(0, int)


def _chosen(folder: Path, ids: NDArray[np.number], options: FileOptions, notes: list[str]) -> list[int]:
    every = [int(i) for i in ids]
    present = {file.name.lower(): file for file in sorted(folder.iterdir()) if file.is_file()}
    file = next((present[name] for name in _GROUP_FILES if name in present), None)
    if file is None and options.clusters == "good":
        raise UserError(f"it has no {_GROUP_FILES[0]} to say which clusters are good; leave --clusters out")
    if file is None or options.clusters == "all":
        return every
    text = read_text(file, notes).lower().replace(",", "\t").replace(";", "\t")
    rows = [list(map(label_of, row)) for row in csv.reader(text.split("\n"), delimiter="\t")]
    header = next((row for row in rows if "cluster_id" in row), [])
    kind = next((name for name in ("group", "kslabel") if name in header), None)
    if kind is None:
        raise UserError(
            f"{file.name} lacks the columns cluster_id and group; mend it, or give --clusters all"
        )
    records = [dict(zip(header, row, strict=False)) for row in rows]
    groups = {record.get("cluster_id"): record.get(kind) for record in records}
    if options.clusters == "good":
        chosen = [i for i in every if groups.get(str(i)) == "good"]
    else:
        chosen = [i for i in every if groups.get(str(i)) != "noise"]
    if every and not chosen:
        raise UserError(f"{file.name} leaves no cluster to read; give --clusters all")
    if left_out := sorted({*every} - {*chosen}):
        reason = "does not call good" if options.clusters else "calls noise"
        notes.append(f"left out the clusters that {file.name} {reason} ({listed(left_out)}); see --clusters")
    return chosen
