"""A run's spikes as trains, and the spans in which they are complete."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream.recording._layout import UNRECORDED
from synchroscope.stream.recording._reader import Recording

# Above exported trains. PySpike skips both lines as comments.
EDGES_COMMENT = "# edges_s:"
LABELS_COMMENT = "# labels:"


def trains_of(recording: Recording) -> Iterator[tuple[dict[str, Any], list[NDArray[np.float64]]]]:
    """Yield each epoch's header and trains. One epoch's spike times are in memory at a time."""
    messages = recording.messages(["spikes"])
    message = next(messages, None)
    for epoch in recording.epochs:
        times, trains = [np.empty(0)], [np.empty(0, np.int16)]
        while message is not None and message.header["epoch"] <= epoch["epoch"]:
            if message.table is not None and message.header["epoch"] == epoch["epoch"]:
                times.append(message.table["time_s"].copy())
                trains.append(message.table["train"].astype(np.int16))
            message = next(messages, None)
        train = np.concatenate(trains)
        ends = np.cumsum(np.bincount(train, minlength=epoch["n_trains"]))
        yield epoch, np.split(np.concatenate(times)[np.argsort(train, kind="stable")], ends)[:-1]


def spans_of(recording: Recording, epoch: dict[str, Any]) -> list[tuple[float, float]]:
    """Return the epoch's start and end, or the parts of it between stretches that were not recorded."""
    edges_s = [epoch["start_s"]]
    for gap in [] if recording.complete else recording.messages(["gap"]):
        if gap.header["epoch"] == epoch["epoch"] and gap.header["cause"] == UNRECORDED:
            edges_s += [gap.header["start_s"], gap.header["end_s"]]
    spans = list(zip(edges_s[::2], [*edges_s[1::2], epoch["end_s"]], strict=True))
    return [(start_s, end_s) for start_s, end_s in spans if end_s > start_s] or spans[:1]


def labels_of(epoch: dict[str, Any]) -> list[str]:
    return [str(label) for label in epoch.get("train_labels") or range(epoch["n_trains"])]
