"""A recorded run's spikes through the loop again."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from msgspec.structs import replace

from synchroscope.stream._analysis.record import UNKNOWN_KIND, messages_with_blanking
from synchroscope.stream._config import Config, with_drawn_seeds
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Artifact, End, Notice, Signal, SpikeBlock, Trains
from synchroscope.stream._loop.epoch import NO_SPIKES
from synchroscope.stream._loop.loop import FLAGGED_UPSTREAM, Loop
from synchroscope.stream._observers.observers import Observers
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    ControlHeader,
    EpochHeader,
    GapHeader,
    ProposalHeader,
)
from synchroscope.stream._wire.rig import item_of
from synchroscope.stream.files._options import choose_epoch
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._folder import UNRECORDED
from synchroscope.stream.recording._reader import epochs_of

_TOPICS = ("epoch", "spikes", "events", "signal", "proposal", "control", "closed")
_SENT_AT_THEIR_START = ("blanked", "shared_noise")
_SENT_AT_THEIR_END = ("artifact", "bridged")


class Replay:
    """Emits all of a run, or its `only_epoch`. `as_run` repeats the operator's and the engine's changes.

    The epochs before that one are computed too, since a rule's caps and shams depend on them.
    Where spikes are not recorded, the loop begins another epoch. Both parts keep the recorded number,
    since the recorded decisions go by it.
    """

    def __init__(self, recording: Recording, only_epoch: int | None, as_run: bool) -> None:
        epochs = epochs_of(recording)
        if only_epoch is not None and epochs:
            epochs = [epochs[choose_epoch([str(own.epoch) for own in epochs], only_epoch)]]
        self.duration_s = sum(own.end_s - own.start_s for own in epochs)
        which = "" if len(epochs) == len(recording.epochs) else f"epoch {only_epoch} of "
        self.description = f"the spikes of {which}a recorded run"
        self._recording = recording
        self._only_epoch = only_epoch
        self._as_run = as_run
        self._epoch = 0

    def run(self, config: Config, notes: list[str], emit: Callable[[Message], None]) -> None:
        def pass_on(message: Message) -> None:
            if self._only_epoch in (None, self._epoch) or message.topic == "notice":
                emit(Message(message.topic, message.header | {"epoch": self._epoch}, message.table))

        topics: tuple[str, ...] = _TOPICS
        if self._as_run and config.features and "features" in self._recording.topics:
            # They are taken from the record, since spikes cannot give the band power.
            config, topics = replace(config, features=None), (*topics, "features")
        self._epoch = 0
        config = with_drawn_seeds(config)
        absent = _absent_rules(config) if self._as_run else {}
        at_hand = tuple(rule for rule in config.trigger if rule.name not in absent)
        observers = Observers(replace(config, trigger=at_hand), is_live=False)
        with closing(Loop(config, pass_on, observers.take, follow_source=False)) as loop:
            for note in notes:
                loop.update(Notice(note))
            for name, cause in absent.items():
                for well in loop.plate.wells.values():
                    well.rule_set.idle.add(name)
                loop.outbox.warn(f"trigger {name!r} is shown only as recorded: {cause}")
            for message in self._feed(loop, messages_with_blanking(self._recording, topics)):
                pass_on(message)
            loop.finish()

    def _feed(self, loop: Loop, messages: Iterator[Message]) -> Iterator[Message]:
        """Yields the recorded messages that the loop does not make again."""
        distrusted = _distrusted(self._recording)
        trains, start_s, resume_s, flagged = None, 0.0, None, list[Artifact]()
        for message in messages:
            if message.topic == "epoch":
                epoch = EpochHeader.of(message)
                if self._only_epoch is not None and epoch.epoch > self._only_epoch:
                    return
                if trains:  # An end forgets the blanking, and TTL edges come ahead of the first data.
                    loop.update(End())
                self._epoch, loop.next_cause, resume_s = epoch.epoch, epoch.cause, None
                trains = Trains(epoch.train_channels, epoch.train_labels, epoch.train_positions_um)
                start_s = epoch.start_s
                loop.update(SpikeBlock(*NO_SPIKES[:2], epoch.n_trains, start_s, start_s, trains=trains))
                for artifact in (flagged := distrusted.get(epoch.epoch, [])):
                    loop.update(artifact)
            elif message.topic == "closed":
                loop.update(End(ClosedHeader.of(message).end_s))
            elif message.topic == "gap":
                gap = GapHeader.of(message)
                if gap.cause in _SENT_AT_THEIR_START:
                    flagged.append(Artifact(gap.start_s, gap.end_s, gap.cause, gap.subset))
                    if resume_s is None:
                        loop.update(flagged[-1])
                    continue
                yield message
                if gap.cause == UNRECORDED:  # Not silence: go on in a new epoch after the hole.
                    loop.update(End())
                    loop.next_cause, resume_s = UNRECORDED, gap.end_s
                elif gap.detail == FLAGGED_UPSTREAM:  # Live, too, it was known only from here on.
                    loop.update(Artifact(gap.start_s, gap.end_s, ""))
            elif message.topic == "features":
                yield message
            elif message.topic == "control":
                change = ControlHeader.of(message)
                recurs = change.cause == "trip" and not change.on_wall_clock
                # Thresholds and exclusions are in the spikes already.
                if (self._as_run or change.command == "start") and not recurs:
                    loop.plate.change(change)
            elif message.topic == "proposal":
                proposal = ProposalHeader.of(message)
                with suppress(UserError):  # Another config need not have the rule.
                    loop.plate.propose(proposal.name, proposal.waited_s)
            elif isinstance(item := item_of(message), Signal) and message.table is not None:
                loop.plate.take_signal(item, message.table["came_s"])
            elif isinstance(item, SpikeBlock):
                if resume_s is not None:  # The end before the hole forgot what reaches beyond it.
                    for artifact in (flagged := [own for own in flagged if own.end_s > resume_s]):
                        loop.update(artifact)
                    start_s, resume_s = resume_s, None
                loop.update(replace(item, start_s=start_s, from_s=None, trains=trains))
            elif item:
                loop.update(item)


def _absent_rules(config: Config) -> dict[str, str]:
    """Those of a run's own rules that cannot be run here, and why. Their decisions are in the record."""
    causes = {}
    for rule in config.trigger:
        try:
            rule.check_at_hand()
        except UserError as error:
            causes[rule.name] = "the run's config has lost it" if rule.kind == UNKNOWN_KIND else str(error)
    return causes


def _distrusted(recording: Recording) -> dict[int, list[Artifact]]:
    """By epoch. Live, a stretch was distrusted from its start, but its record comes only at its end."""
    distrusted: dict[int, list[Artifact]] = {}
    for message in recording.messages(["gap", "closed"]):
        if message.topic == "closed":
            closed = ClosedHeader.of(message)
            from_s = closed.end_s if closed.watched_until_s is None else closed.watched_until_s
            distrusted.setdefault(closed.epoch, []).append(Artifact(from_s, math.inf, ""))
        elif (gap := GapHeader.of(message)).cause in _SENT_AT_THEIR_END and gap.detail != FLAGGED_UPSTREAM:
            distrusted.setdefault(gap.epoch, []).append(Artifact(gap.start_s, gap.end_s, ""))
    return distrusted
