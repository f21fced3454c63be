"""A recorded run's spikes through the pipeline again."""

import math
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from synchroscope.stream._config import Config
from synchroscope.stream._epoch import NO_SPIKES
from synchroscope.stream._incoming import item_of
from synchroscope.stream._items import Artifact, End, Notice, SpikeBlock, Trains
from synchroscope.stream._pipeline import FLAGGED_UPSTREAM, Pipeline
from synchroscope.stream._wire import Message
from synchroscope.stream.files._options import choose_epoch
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._layout import UNRECORDED


class Replay:
    """Emits all of a run, or its `only_epoch`.

    The epochs before that one are computed too, since a rule's caps and shams depend on them.
    """

    def __init__(self, recording: Recording, emit: Callable[[Message], None], only_epoch: int | None) -> None:
        self.epochs = recording.epochs
        if only_epoch is not None and self.epochs:
            numbers = [str(epoch["epoch"]) for epoch in self.epochs]
            self.epochs = [self.epochs[choose_epoch(numbers, only_epoch)]]
        self._recording = recording
        self._emit = emit
        self._only_epoch = only_epoch
        self._epoch = 0
        self._cause = "start"

    def run(self, config: Config, notes: list[str], with_changes: bool) -> None:
        """`with_changes` repeats the arming and the changes of level."""
        with Pipeline(config, self._pass_on) as pipeline:
            for note in notes:
                pipeline.update(Notice(note))
            self._feed(pipeline, with_changes)
            pipeline.finish()

    def _pass_on(self, message: Message) -> None:
        if message.topic == "epoch":
            message = Message("epoch", message.header | {"cause": self._cause})
        if self._only_epoch in (None, self._epoch) or message.topic == "notice":
            self._emit(message)

    def _feed(self, pipeline: Pipeline, with_changes: bool) -> None:
        distrusted = _distrusted(self._recording)
        trains = resume_s = None
        for message in self._recording.messages(["epoch", "spikes", "events", "gap", "control", "closed"]):
            header = message.header
            if message.topic == "epoch":
                if self._only_epoch is not None and header["epoch"] > self._only_epoch:
                    return
                if trains:  # An end forgets the blanking, and TTL edges come ahead of the first data.
                    pipeline.update(End())
                self._epoch, self._cause, resume_s = header["epoch"], header["cause"], None
                trains, start_s = Trains(header["train_channels"], header["train_labels"]), header["start_s"]
                pipeline.update(
                    SpikeBlock(*NO_SPIKES[:2], header["n_trains"], start_s, start_s, trains=trains)
                )
                for artifact in distrusted.get(header["epoch"], ()):
                    pipeline.update(artifact)
            elif message.topic == "closed":
                pipeline.update(End(header["end_s"]))
            elif message.topic == "gap":
                if header["cause"] == UNRECORDED:  # Not silence: go on in a new epoch after the hole.
                    pipeline.update(End())
                    self._cause, resume_s = UNRECORDED, header["end_s"]
                elif header["detail"] == FLAGGED_UPSTREAM:  # Live, too, it was known only from here on.
                    pipeline.update(Artifact(header["start_s"], header["end_s"], ""))
                self._pass_on(message)
            elif message.topic == "control":
                if with_changes:
                    _change(pipeline, header)
            elif isinstance(item := item_of(message), SpikeBlock):
                pipeline.update(replace(item, from_s=resume_s, trains=trains))
                resume_s = None
            elif item:
                pipeline.update(item)


def _distrusted(recording: Recording) -> dict[int, list[Artifact]]:
    """By epoch. Live, a stretch was distrusted from its start, but its record comes only at its end."""
    distrusted: dict[int, list[Artifact]] = {}
    for message in recording.messages(["gap", "closed"]):
        header, own = message.header, distrusted.setdefault(message.header["epoch"], [])
        if message.topic == "closed":
            own.append(Artifact(header.get("watched_until_s", header["end_s"]), math.inf, ""))
        elif header["cause"] in ("artifact", "bridged") and header["detail"] != FLAGGED_UPSTREAM:
            own.append(Artifact(header["start_s"], header["end_s"], ""))
    return distrusted


def _change(pipeline: Pipeline, header: dict[str, Any]) -> None:
    """A change of threshold is in the recorded spikes already."""
    if header["command"] == "level":
        pipeline.set_level(header["name"], header["value"])
    elif header["command"] in ("arm", "disarm"):
        getattr(pipeline, header["command"])(header["name"])
