"""A recorded run's spikes through the pipeline again."""

import math
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from synchroscope.stream._epoch import NO_SPIKES
from synchroscope.stream._incoming import item_of
from synchroscope.stream._items import Artifact, End, SpikeBlock, Trains
from synchroscope.stream._pipeline import FLAGGED_UPSTREAM, Pipeline
from synchroscope.stream._wire import Message
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._layout import UNRECORDED


def replay(
    recording: Recording, pipeline: Pipeline, emit: Callable[[Message], None], with_changes: bool
) -> None:
    """Recorded gaps go straight to `emit`. `with_changes` repeats the arming and the changes of level."""
    # Live, a stretch was distrusted from its start, but its record comes only at its end.
    distrusted: dict[int, list[Artifact]] = {}
    for message in recording.messages(["gap", "closed"]):
        header, own = message.header, distrusted.setdefault(message.header["epoch"], [])
        if message.topic == "closed":
            own.append(Artifact(header.get("watched_until_s", header["end_s"]), math.inf, ""))
        elif header["cause"] in ("artifact", "bridged") and header["detail"] != FLAGGED_UPSTREAM:
            own.append(Artifact(header["start_s"], header["end_s"], ""))

    trains = resume_s = None
    for message in recording.messages(["epoch", "spikes", "events", "gap", "control", "closed"]):
        header = message.header
        if message.topic == "epoch":
            if trains:  # An end forgets the blanking, and TTL edges come ahead of the first data.
                pipeline.update(End())
            resume_s = None
            trains, start_s = Trains(header["train_channels"], header["train_labels"]), header["start_s"]
            pipeline.update(SpikeBlock(*NO_SPIKES[:2], header["n_trains"], start_s, start_s, trains=trains))
            for artifact in distrusted.get(header["epoch"], ()):
                pipeline.update(artifact)
        elif message.topic == "closed":
            pipeline.update(End(header["end_s"]))
        elif message.topic == "gap":
            if header["cause"] == UNRECORDED:  # Not silence: go on in a new epoch after the hole.
                pipeline.update(End())
                resume_s = header["end_s"]
            elif header["detail"] == FLAGGED_UPSTREAM:  # Live, too, it was known only from here on.
                pipeline.update(Artifact(header["start_s"], header["end_s"], ""))
            emit(message)
        elif message.topic == "control":
            if with_changes:
                _change(pipeline, header)
        elif isinstance(item := item_of(message), SpikeBlock):
            pipeline.update(replace(item, from_s=resume_s, trains=trains))
            resume_s = None
        elif item:
            pipeline.update(item)


def _change(pipeline: Pipeline, header: dict[str, Any]) -> None:
    """A change of threshold is in the recorded spikes already."""
    if header["command"] == "level":
        pipeline.set_level(header["name"], header["value"])
    elif header["command"] in ("arm", "disarm"):
        getattr(pipeline, header["command"])(header["name"])
