"""Where every message leaves the loop: numbered, counted, in order, and passed to the observers."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from synchroscope.stream._observers.observers import OBSERVED
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    CLOSING,
    EpochHeader,
    GapHeader,
    Header,
    NoticeHeader,
    Table,
    TriggerHeader,
)
from synchroscope.stream._wire.news import UNPUBLISHED

Observe = Callable[[Message], Iterable[Message]]
"""Gives the observers a message, and returns those of theirs that are ready. They return each of CLOSING."""

_OF_THE_ENGINE = ("status", "delivery", "subscribers")
_MOST_WARNINGS = 8


class Position(NamedTuple):
    """The watermark, and for voltage the next sample."""

    time_s: float | None
    sample: int | None


class Outbox:
    """An epoch's last profiles can come after the next has begun, so all that follows them is held.

    A trigger is never held, and the engine's own messages only once they speak of a later epoch.
    """

    def __init__(
        self, emit: Callable[[Message], None], observe: Observe | None, position: Callable[[], Position]
    ) -> None:
        self.epoch = 0
        self.position = position
        self.n_gaps: Counter[str] = Counter()
        """By cause."""
        self.n_gaps_by_well: Counter[tuple[str | None, str]] = Counter()
        self.lost_samples = 0
        self.warnings: dict[str, list[str]] = {}
        """The latest few, each with the wells that it concerns. One with none is the whole plate's."""
        self.shared_spikes: str | None = None
        self.for_status: dict[str, Message] = {}
        """The latest of each unpublished topic of the observers, in this epoch."""
        self._emit, self._observe = emit, observe
        self._n_sent: defaultdict[str, int] = defaultdict(int)
        self._held: deque[list[Message]] = deque()
        self._holds_an_epoch = False

    def send_trigger(self, trigger: TriggerHeader) -> Message:
        self._publish(message := self._addressed(trigger))
        return message

    def send(self, header: Header, table: Table | None = None, topic: str | None = None) -> Message:
        if isinstance(header, GapHeader):
            self._count(header)
        elif isinstance(header, EpochHeader):
            self.epoch, self.for_status, self._holds_an_epoch = header.epoch, {}, bool(self._held)
        message = self._addressed(header, table, topic)
        if message.topic in CLOSING and self._observe:
            self._holds_an_epoch = message.topic == "selection" or (self._holds_an_epoch and bool(self._held))
            self._held.append([])
        elif message.topic not in UNPUBLISHED:
            is_held = self._held and (self._holds_an_epoch or message.topic not in _OF_THE_ENGINE)
            (self._held[-1].append if is_held else self._publish)(message)
        if self._observe and message.topic in OBSERVED:
            self.send_observed(self._observe(message))
        return message

    def warn(self, text: str, kind: str | None = None, wells: Sequence[str] = ()) -> None:
        self.send(self._kept(NoticeHeader.on(text, kind, wells)))

    def send_observed(self, messages: Iterable[Message]) -> None:
        """The observers' own. They belong before all that is held, and `closed` lets that go."""
        for message in messages:
            if message.topic in UNPUBLISHED:
                if Header.of(message).epoch == self.epoch:
                    self.for_status[message.topic] = message
                continue
            if message.topic == "notice":
                message = self._kept(NoticeHeader.of(message)).message()
            elif message.topic == "gap":
                self._count(GapHeader.of(message))
            self._publish(message)
            for held in self._held.popleft() if message.topic in CLOSING else ():
                self._publish(held)

    def _addressed(self, header: Header, table: Table | None = None, topic: str | None = None) -> Message:
        message = header.message(table, topic)
        message.header["epoch"] = self.epoch
        return message

    def _publish(self, message: Message) -> None:
        message.header["seq"] = self._n_sent[message.topic]
        self._n_sent[message.topic] += 1
        self._emit(message)

    def _count(self, gap: GapHeader) -> None:
        self.n_gaps[gap.cause] += 1
        self.n_gaps_by_well[gap.well, gap.cause] += 1
        self.lost_samples += gap.lost_samples

    def _kept(self, notice: NoticeHeader) -> NoticeHeader:
        outdated = notice.text
        if notice.kind == "shared_spikes":
            outdated, self.shared_spikes = self.shared_spikes or notice.text, notice.text
        wells, before = notice.concerned, self.warnings.pop(outdated, None)
        if before is not None:
            wells = list(dict.fromkeys(before + wells)) if before and wells else []
        self.warnings = dict([*self.warnings.items(), (notice.text, wells)][-_MOST_WARNINGS:])
        return replace(notice, time_s=self.position().time_s)
