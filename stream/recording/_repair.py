"""The messages that a cut or damaged run needs, so that the rest of it keeps its meaning.

Time whose spikes are lost gets a `gap`, and an epoch whose header is lost gets another. Whoever reads the run
then needs to know nothing of damage.
"""

import math
import tomllib
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    EpochFacts,
    EpochHeader,
    GapHeader,
    SelectionHeader,
    SpikesHeader,
)
from synchroscope.stream.recording._folder import PLATE_VERSION, UNRECORDED, Record, in_order

if TYPE_CHECKING:
    from synchroscope.stream.recording._stored import StoredRun

REPAIRED = ("epoch", "gap")
_OUTLINE = ("epoch", "spikes", "gap", "closed")
_LIMITS = ("max_silence_s", "max_tau_s", "mrts_s", "rate_independent")
_DETAIL = "the record has lost these spikes"


@dataclass
class _Epoch:
    """What the intact messages say of an epoch.

    Spikes and gaps account for its time up to `until_s`, the last of them at the place `until_order`.
    """

    header: EpochHeader | None = None
    start_s: float = math.inf
    until_s: float | None = None
    end_s: float = -math.inf
    n_trains: int = 0
    channels: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    until_order: float | None = None
    last_order: float = -1.0


class Repair:
    """`added` has the further records of each `REPAIRED` topic, and `ends_s` the end of each epoch."""

    def __init__(self, stored: "StoredRun") -> None:
        self.added: dict[str, list[Record]] = {topic: [] for topic in REPAIRED}
        self.notes: list[str] = []
        self.ends_s = {own.epoch: ClosedHeader.of(own.message).end_s for own in stored.records("closed")}
        if all(map(stored.is_whole, _OUTLINE)) and all(
            own.epoch in self.ends_s for own in stored.records("epoch")
        ):
            return
        self._stored = stored
        self._epochs: defaultdict[int, _Epoch] = defaultdict(_Epoch)
        self._holes: defaultdict[int, list[tuple[float | None, float | None, float]]] = defaultdict(list)
        self._next_spikes = 0
        for record in in_order(map(stored.records, (*_OUTLINE, "selection", "decision", "trigger"))):
            self._take(record)
        order = -1.0
        for number, epoch in sorted(self._epochs.items()):
            if epoch.start_s < math.inf:
                order = self._mend(number, epoch, order)
        for records in self.added.values():
            records.sort(key=lambda record: record.order)

    def _take(self, record: Record) -> None:
        message, epoch = record.message, self._epochs[record.epoch]
        times_s: list[float] = []
        if message.topic == "epoch":
            epoch.header, epoch.until_order = EpochHeader.of(message), record.order
            epoch.start_s = epoch.until_s = epoch.header.start_s
        elif message.topic == "spikes":
            self._take_spikes(record, epoch)
        elif message.topic == "closed":
            times_s = [ClosedHeader.of(message).end_s]
        elif message.topic == "selection":
            times_s = [SelectionHeader.of(message).start_s]
        elif message.topic != "gap":
            times_s = [message.header[key] for key in ("time_s", "decided_s") if key in message.header]
        elif (gap := GapHeader.of(message)).cause == UNRECORDED:
            epoch.start_s = epoch.start_s if epoch.header else min(epoch.start_s, gap.start_s)
            self._account_for(record, epoch, gap.start_s, gap.end_s)
        elif not (epoch.header or epoch.n_trains):
            epoch.start_s = min(epoch.start_s, gap.start_s)
        epoch.end_s = max([epoch.end_s, *times_s])
        if not (epoch.header or epoch.n_trains):
            epoch.start_s = min([epoch.start_s, *times_s])
        if message.topic != "trigger":  # That can overtake the end of the epoch before.
            epoch.last_order = record.order

    def _take_spikes(self, record: Record, epoch: _Epoch) -> None:
        header, table = SpikesHeader.of(record.message), record.message.table
        if not epoch.header:
            epoch.start_s = header.start_s
            for train, channel in () if table is None else set(table[["train", "channel"]].tolist()):
                epoch.channels[train] |= {channel} if channel >= 0 else set()
        epoch.n_trains, from_s = header.n_trains, header.from_s
        if self._stored.version == 1:  # The first release gave merged messages the `from_s` of the last.
            from_s = min([from_s, *([] if table is None else table["time_s"][:1].tolist())])
            from_s = from_s if record.number > self._next_spikes else -math.inf
        self._next_spikes = record.number + 1
        self._account_for(record, epoch, from_s, header.until_s)

    def _account_for(self, record: Record, epoch: _Epoch, from_s: float, until_s: float) -> None:
        self._leave_out(record.epoch, epoch, from_s)
        epoch.until_s, epoch.until_order = until_s, record.order

    def _leave_out(self, number: int, epoch: _Epoch, end_s: float) -> None:
        """The time from the last that is accounted for. None stands for the epoch's start, and its place."""
        if epoch.until_s is None or end_s > epoch.until_s:
            self._holes[number].append((epoch.until_order, epoch.until_s, end_s))

    def _mend(self, number: int, epoch: _Epoch, order: float) -> float:
        """`order` is the last place of the epochs before. Returns that of this one."""
        until_s = epoch.start_s if epoch.until_s is None else epoch.until_s
        self._leave_out(number, epoch, self.ends_s.setdefault(number, max(until_s, epoch.end_s)))
        if not epoch.header:
            order = self._add(message := self._header(number, epoch), order)
            epoch.header = EpochHeader.of(message)
        for after, from_s, end_s in self._holes[number]:
            if end_s > (start_s := epoch.start_s if from_s is None else from_s):
                gap = GapHeader(start_s, end_s, UNRECORDED, _DETAIL, epoch=number)
                order = max(order, self._add(gap.message(), order if after is None else after))
        return max(order, epoch.last_order)

    def _add(self, message: Message, after: float) -> float:
        self.added[message.topic].append(Record(order := math.nextafter(after, math.inf), message))
        return order

    def _header(self, number: int, epoch: _Epoch) -> Message:
        """A full status repeats an epoch's header. Without one, the spikes tell the trains' channels."""
        if facts := self._facts_in_status.get(number):
            epoch.start_s = facts["start_s"]
            for well, own in facts.get("wells", {}).items():
                if own["start_s"] != epoch.start_s:  # The status tells only of the time after a selection.
                    self.notes.append(
                        f"epoch {number} has lost its header, and with it a part of well {well}"
                    )
                    own["trains"] = []
            return Message("epoch", {"cause": UNRECORDED, **facts})
        outcome = (
            "its trains are only numbered" if epoch.n_trains else "its trains and its edges are not known"
        )
        if self._stored.version == PLATE_VERSION:
            outcome = "its wells are not known, and it counts for none of them"
        self.notes.append(f"epoch {number} has lost its header, so {outcome}")
        measures = tomllib.loads(self._stored.config_toml).get("measures", {})
        facts = {key: measures[key] for key in _LIMITS if measures.get(key, math.inf) != math.inf}
        if trains := range(epoch.n_trains):
            facts["train_channels"] = [sorted(epoch.channels[train]) or [train] for train in trains]
            facts["train_labels"] = list(map(str, trains))
        elif before := self._epochs.get(
            number - 1, epoch
        ).header:  # An epoch needs trains, if only unobserved.
            facts |= {
                key: getattr(before, key) for key in ("train_channels", "train_labels", "subsets", "between")
            }
        else:
            facts |= {"train_channels": [[0]], "train_labels": ["unknown"]}
        n_trains = len(facts["train_labels"])
        return EpochHeader(
            epoch=number, start_s=epoch.start_s, cause=UNRECORDED, n_trains=n_trains, **facts
        ).message()

    @cached_property
    def _facts_in_status(self) -> dict[int, dict[str, Any]]:
        """From each epoch's first that is full."""
        keys, found = set(EpochFacts.__struct_fields__) - {"seq"}, dict[int, dict[str, Any]]()
        for record in self._stored.records("status"):
            if (header := record.message.header).get("train_labels"):
                found.setdefault(record.epoch, {key: value for key, value in header.items() if key in keys})
        return found
