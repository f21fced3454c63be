"""What observers are given: the published messages, and a few that never leave the engine."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope._intervals import contain
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Header, NoticeHeader, SelectionHeader, Table, WellFacts

_H = TypeVar("_H", bound=Header)


class ReadingsHeader(Header, frozen=True):
    """From the loop. The table has the values that a rule compared with its level."""

    topic = "readings"
    name: str
    well: str | None = None


class BinHeader(Header, frozen=True):
    """From the loop, just before the spikes that end a bin of features. The table is power by channel."""

    topic = "bin"
    start_s: float
    end_s: float
    marks: list[str]
    signals: dict[str, float | None]


class ValuesHeader(Header, frozen=True):
    """For the status: the measures since they began. All profiles are out up to `frontier_s`.

    On a plate, the table has each well's own `frontier_s`.
    """

    topic = "values"
    values: dict[str, float | None]
    frontier_s: float
    by_well: dict[str, dict[str, float | None]] = field(default_factory=dict)

    @staticmethod
    def frontier_of(message: Message) -> float:
        """Without reading each well's values."""
        return float(message.header["frontier_s"])


class ChanceRatesHeader(Header, frozen=True):
    """For the status: how often each rule would fire by chance."""

    topic = "rates"
    per_minute: dict[str, float | None]
    by_well: dict[str, dict[str, float | None]] = field(default_factory=dict)


UNPUBLISHED = frozenset(kind.topic for kind in (ReadingsHeader, BinHeader, ValuesHeader, ChanceRatesHeader))


class News(Struct, frozen=True):
    """The spikes from `from_s` up to the watermark `until_s`, and the other messages that came with them.

    `levels` are the rules' levels by name. News that `is_last` reaches the end of its epoch.

    On a plate, `well_levels` has for a rule those wells whose level is their own; it and `levels` are
    replaced when they change. A `selection` takes effect at `until_s`, after all else in this news.
    """

    times_s: Floats
    trains: Ints
    from_s: float
    until_s: float
    levels: Mapping[str, float]
    messages: Sequence[Message]
    is_last: bool
    well_levels: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    selection: SelectionHeader | None = None

    @classmethod
    def joined(cls, parts: Sequence["News"]) -> "News":
        times_s = np.concatenate([part.times_s for part in parts])
        trains = np.concatenate([part.trains for part in parts])
        messages, last = [message for part in parts for message in part.messages], parts[-1]
        return replace(last, times_s=times_s, trains=trains, from_s=parts[0].from_s, messages=messages)

    def level_in(self, well: str | None, rule: str) -> float:
        return self.well_levels.get(rule, {}).get(well or "", self.levels[rule])

    def of(self, kind: type[_H]) -> Iterator[tuple[_H, Table | None]]:
        """The header and the table of each message of one topic."""
        return ((kind.of(own), own.table) for own in self.messages if own.topic == kind.topic)


class WellIndex:
    """Each train's well, as its place among the epoch's, or -1. With no plate, all are in the well None."""

    def __init__(self, wells: Mapping[str, WellFacts], n_trains: int) -> None:
        self.is_plate = bool(wells)
        self.places: dict[str | None, int] = {name: i for i, name in enumerate(wells)} or {None: 0}
        self.names = list(self.places)
        self.of_train = np.full(n_trains, -1 if wells else 0)
        for place, own in enumerate(wells.values()):
            self.of_train[own.trains] = place

    def select(self, selection: SelectionHeader) -> None:
        self.of_train[self.of_train == (place := self.places[selection.well])] = -1
        self.of_train[selection.trains] = place

    def split(self, trains: Ints) -> tuple[Ints, list[int]]:
        """The order that sorts spikes by well and keeps each well's own, and the edges of the wells in it."""
        wells = self.of_train[trains].astype(np.int16)  # numpy sorts 16 bits in linear time.
        order = wells.argsort(kind="stable")
        return order, wells[order].searchsorted(np.arange(len(self.names) + 1)).tolist()

    def contain(
        self, sets_s: Mapping[str | None, Floats], times_s: Floats, trains: Ints
    ) -> NDArray[np.bool_]:
        """Which spikes lie in the set of intervals that their own well has here."""
        order, edges = self.split(trains)
        times_s, found = times_s[order], np.zeros(len(order), np.bool_)
        for name, set_s in sets_s.items():
            own = slice(edges[place := self.places[name]], edges[place + 1])
            found[order[own]] = contain(set_s, times_s[own])
        return found

    def named(self, places: Iterable[int]) -> list[str]:
        """In the plate's order, and each once. With no plate there are none."""
        return [name for place in sorted(set(places)) if place >= 0 and (name := self.names[place])]


def notice_on(text: str, kind: str, wells: Sequence[str]) -> Message:
    return NoticeHeader.on(text, kind, wells).message()


class Observer(Protocol):
    """Something that no trigger waits for. It is made for an epoch, and made anew if it fails."""

    def update(self, news: News) -> Iterable[Message]: ...
