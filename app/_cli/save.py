"""The folder that `analyze --save` writes."""

import itertools
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import astuple, replace

from synchroscope.stream._analysis.message_file import MessageFile
from synchroscope.stream._analysis.result import (
    AnalysisResult,
    DecisionsResult,
    EventResult,
    PairsResult,
    Ranking,
)
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._wire.messages import DecisionHeader, EpochHeader
from synchroscope.stream.recording._export import write_topic

_SHORTEST_EVENT_S = 1e-6


def save_folder(folder: Path, stored: MessageFile, result: AnalysisResult) -> None:
    """A subset's files carry its number, since its name may not suit a path."""
    folder.mkdir(exist_ok=True)
    prefixes = {None: ""} | {name: f"subset-{i}-" for i, name in enumerate(result.subsets, 1)}
    labels = {own.epoch: own.train_labels for own in map(EpochHeader.of, stored.messages({"epoch"}))}
    for topic in stored.tables:
        subset = topic.split("/")[1] if "/" in topic else None
        path = folder / f"{prefixes[subset]}{topic.rpartition('/')[2]}.csv"
        write_topic(path, partial(stored.messages, {topic}), labels)
    _write_rows(folder / "gap.csv", result.coverage.gaps.written)
    _write_rows(folder / "pairs.csv", _pair_rows(result.pairs) if result.pairs else ())
    _write_decisions(folder / "decision.csv", result.decisions)
    if result.events:
        # A file of events must give each a length, which a volley within one sample lacks.
        events = (
            replace(own, end_s=max(own.end_s, own.start_s + _SHORTEST_EVENT_S)) for own in result.events.each
        )
        write_csv(folder / "population_events.csv", EventResult.__struct_fields__, map(astuple, events))
    for name, own in ((None, result.all_trains), *result.subsets.items()):
        _write_rows(
            folder / f"{prefixes[name]}windows.csv", (window.as_dict() for window in own.windows or ())
        )
        if own.order and own.ranking:
            _write_order(folder, prefixes[name], own.order.labels, own.ranking)
    (folder / "summary.json").write_bytes(msgspec.json.encode({"format_version": 1, **result.as_dict()}))


def _write_rows(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """No rows make no file."""
    if rows := list(rows):
        columns = list(dict.fromkeys(key for row in rows for key in row))
        write_csv(path, columns, ([row.get(key) for key in columns] for row in rows))


def _write_decisions(path: Path, decisions: DecisionsResult) -> None:
    """`source` tells those that a run recorded from those that were only computed here."""
    keys = [key for key in DecisionHeader.__struct_fields__ if key != "seq"]
    _write_rows(
        path,
        (
            {key: getattr(own, key) for key in keys} | {"fate": fate, "source": decisions.source}
            for own, fate in zip(decisions.shown, decisions.shown_fates, strict=True)
        ),
    )


def _pair_rows(pairs: PairsResult) -> Iterable[dict[str, Any]]:
    matrices = {
        f"{name}_{key}": matrix
        for name, own in pairs.measures.items()
        for key, matrix in own.as_dict().items()
    } | {"too_few_spikes": pairs.too_few_spikes.tolist()}
    for (n, first), (m, second) in itertools.combinations(enumerate(pairs.labels), 2):
        yield {"first": first, "second": second, **{key: matrix[n][m] for key, matrix in matrices.items()}}


def _write_order(folder: Path, prefix: str, labels: list[str], order: Ranking) -> None:
    delays_s = order.delays_s.tolist()
    rows = ((rank, train, labels[train], delays_s[train]) for rank, train in enumerate(order.leader_order, 1))
    write_csv(folder / f"{prefix}leaders.csv", ["rank", "train", "label", "delay_s"], rows)
    for name, matrix in (("order_matrix", order.order_matrix), ("latency_matrix_s", order.latency_matrix_s)):
        lines = ([label, *row] for label, row in zip(labels, matrix.tolist(), strict=True))
        write_csv(folder / f"{prefix}{name}.csv", ["label", *labels], lines)
