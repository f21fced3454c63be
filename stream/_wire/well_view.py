"""One well of a plate: its messages as a run with that well alone would have sent them."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import asdict, replace

from synchroscope.measures._catalog import MEASURES, STANDARD
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    ChanceBand,
    ChanceHeader,
    ClosedHeader,
    EpochFacts,
    EpochHeader,
    Header,
    SelectionHeader,
    Status,
    Table,
    WellFacts,
)

WELL = "well"
"""The column of a plate's table that has each row's well, as its place among the epoch's `wells`."""

_BY_TRAIN = ("health", "features")  # Their tables have a row for each train.


def chance_dtype(n_rules: int) -> np.dtype[np.void]:
    """Of a plate's `chance`, in which a row stands for one well's header. NaN stands for None."""
    bands = [(f"{name}_{key}", "<f8") for name in STANDARD for key in ChanceBand.__struct_fields__]
    times = [(key, "<f8") for key in ("start_s", "end_s", "ready_in_s")]
    rates = [(f"chance_per_minute_{i}", "<f8") for i in range(n_rules)]
    return np.dtype([(WELL, "<i4"), *times, ("too_few_spikes", "|u1"), *bands, *rates])


class WellView:
    """Takes a plate's messages in order, from an `epoch` or a `status` on.

    Epochs and trains get the well's own numbers. Channels keep the rig's, and `seq` the plate's. With
    `rules`, changes to other rules are left out. An epoch in which the well has no train gives nothing.
    """

    def __init__(self, well: str, rules: Collection[str] | None = None) -> None:
        self.well, self._rules = well, rules
        self._plate: EpochFacts | None = None
        self._facts = WellFacts([], 0, 0.0)
        self._place, self._numbers = -1, np.empty(0, np.int32)
        self._frontiers_s: dict[str, float] = {}

    def take(self, message: Message) -> list[Message]:
        header, topic = message.header, message.topic
        if header.get(WELL) not in (None, self.well):
            return []
        if topic == "notice" and self.well not in (header.get("wells") or [self.well]):
            return []
        if topic == "status":  # A record keeps most without the wells, and those tell nothing of this one.
            return [self._status(Status.of(message))] if "well_states" in header else []
        if topic == "epoch":
            self._begin(plate := EpochHeader.of(message), plate.wells.get(self.well))
            return self._sent(EpochHeader(**self._facts_of(plate)))
        if topic == "selection":
            return self._select(SelectionHeader.of(message))
        if topic == "closed":
            closed = ClosedHeader.of(message)
            watched_s = (closed.wells_watched_until_s or {}).get(self.well, closed.watched_until_s)
            return self._sent(replace(closed, watched_until_s=watched_s, wells_watched_until_s=UNSET))
        if topic == "control" and self._rules is not None and header.get("name") not in (None, *self._rules):
            return []
        if message.table is not None and (rows := self._rows(message, message.table)) is not None:
            return rows if self._facts.trains else []
        return [self._message(topic, header | ({WELL: None} if WELL in header else {}), message.table)]

    def _begin(self, plate: EpochFacts, facts: WellFacts | None) -> None:
        self._plate, self._frontiers_s = plate, {}
        self._facts = facts or replace(self._facts, trains=[])
        self._place = list(plate.wells).index(self.well) if facts else -1
        self._numbers = np.full(plate.n_trains or 0, -1, np.int32)
        self._numbers[self._facts.trains] = np.arange(len(self._facts.trains))

    def _select(self, selection: SelectionHeader) -> list[Message]:
        if (plate := self._plate) is None:
            return []
        closed = self._sent(ClosedHeader(selection.start_s, selection.watched_until_s))
        self._begin(plate, selection.facts)
        return closed + self._sent(replace(EpochHeader(**self._facts_of(plate)), cause="selection"))

    def _facts_of(self, plate: EpochFacts) -> dict[str, Any]:
        own = self._facts
        facts = {key: getattr(plate, key) for key in EpochFacts.__struct_fields__}
        for key in ("train_channels", "train_labels", "train_positions_um"):
            facts[key] = facts[key] and [facts[key][train] for train in own.trains]
        if own.start_s != plate.start_s:
            facts["cause"] = "selection"
            facts["first_sample"] = plate.sample_rate_hz and round(own.start_s * plate.sample_rate_hz)
        return facts | {"epoch": own.epoch, "start_s": own.start_s, "n_trains": len(own.trains), "wells": {}}

    def _status(self, status: Status) -> Message:
        """A subscriber that joined late learns the epoch from it."""
        facts = status.wells.get(self.well)
        if facts and (self._plate is None or (facts.epoch, facts.trains) != self._key):
            self._begin(status, facts)
        if status.warning_wells:
            pairs = zip(status.warnings, status.warning_wells, strict=False)
            warnings = [text for text, wells in pairs if not wells or self.well in wells]
            status = replace(status, warnings=warnings, warning_wells=UNSET)
        if (own := status.well_states.get(self.well)) is None:
            return replace(status, wells={}, well_states={}).message()
        rules = [
            replace(rule, **asdict(own.rules[rule.name])) for rule in status.rules if rule.name in own.rules
        ]
        changes = (self._facts_of(status) if facts else {}) | asdict(own) | {"rules": rules}
        return replace(status, **changes, well_states={}).message()

    @property
    def _key(self) -> tuple[int, list[int]]:
        return self._facts.epoch, self._facts.trains

    def _rows(self, message: Message, table: Table) -> list[Message] | None:
        """None for a table that is the same for all wells."""
        topic, header = message.topic, message.header
        if topic == "spikes":
            own = {"n_trains": len(self._facts.trains), "start_s": self._facts.start_s}
            return [self._message(topic, header | own, self._renumbered(table))] if self._plate else []
        if topic in _BY_TRAIN:
            return [self._message(topic, header, table[self._facts.trains])]
        if WELL not in (names := table.dtype.names or ()):
            return None
        table = table[table[WELL] == self._place]
        if topic == "chance":
            plate = ChanceHeader.of(message)
            return [own for row in table for own in self._sent(chance_of(plate, row, self._rules))]
        if topic == "rule_value":
            if not len(table):
                return []
            levels = np.nan_to_num(table["level"], nan=math.inf)
            if len(changes := np.flatnonzero(levels[1:] != levels[:-1]) + 1):  # A record merges messages.
                return [own for part in np.split(table, changes) for own in self._rows(message, part) or ()]
            header = header | {"level": None if math.isnan(level := float(table["level"][-1])) else level}
        rows = np.empty(len(table), [(key, table.dtype[key]) for key in names if key not in (WELL, "level")])
        for key in rows.dtype.names or ():
            rows[key] = table[key]
        if "train" in names:
            rows = self._renumbered(rows)
        if topic in MEASURES and "frontier_s" in header:
            header = header | {"frontier_s": self._frontier_s(topic, header["frontier_s"], rows)}
        return [self._message(topic, header, rows)]

    def _frontier_s(self, topic: str, plate_s: float, rows: Table) -> float:
        """The plate's is that of its slowest well. This one's segments can show that it has got further.

        A spike's row cannot, since an earlier spike may still wait for its own.
        """
        ends_s = rows["end_s"][-1:].tolist() if MEASURES[topic].weighting == "time" else []
        self._frontiers_s[topic] = max(plate_s, self._frontiers_s.get(topic, self._facts.start_s), *ends_s)
        return self._frontiers_s[topic]

    def _renumbered(self, table: Table) -> Table:
        numbers = self._numbers[table["train"]] if self._plate else np.full(len(table), -1)
        table = table[numbers >= 0]
        table["train"] = numbers[numbers >= 0]
        return table

    def _sent(self, header: Header) -> list[Message]:
        return [replace(header, epoch=self._facts.epoch).message()] if self._facts.trains else []

    def _message(self, topic: str, header: dict[str, Any], table: Table | None) -> Message:
        return Message(topic, header | {"epoch": self._facts.epoch}, table)


def chance_of(plate: ChanceHeader, row: np.void, rules: Collection[str] | None = None) -> ChanceHeader:
    """One row of a plate's `chance`, as the header that it stands for."""
    bands: dict[str, Any] = {
        name: ChanceBand(*(float(row[f"{name}_{key}"]) for key in ChanceBand.__struct_fields__))
        for name in STANDARD
        if not math.isnan(row[f"{name}_value"])
    }
    rates = (
        (name, float(row[f"chance_per_minute_{i}"]))
        for i, name in enumerate(plate.chance_per_minute or ())
        if rules is None or name in rules
    )
    return replace(
        plate,
        **{key: float(row[key]) for key in ("start_s", "end_s", "ready_in_s")},
        too_few_spikes=bool(row["too_few_spikes"]),
        chance_per_minute=plate.chance_per_minute
        and {name: None if math.isnan(rate) else rate for name, rate in rates},
        **bands,
    )
