"""Which well each train and each row of a plate's record belongs to."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import ChanceHeader, EpochHeader, SelectionHeader, WellFacts
from synchroscope.stream._wire.well_view import WELL, chance_of
from synchroscope.stream.recording._folder import epoch_of


class WellMap(NamedTuple):
    """Of one epoch. `places` has the place of each train's well among the `names`, or -1.

    `selections` has, for each well, from when on it had which trains.
    """

    names: list[str]
    places: NDArray[np.int16]
    selections: dict[str, list[WellFacts]]


def well_maps(messages: Iterable[Message]) -> dict[int, WellMap]:
    """By epoch, from the topics `epoch` and `selection`. A train that is excluded throughout has none."""
    maps: dict[int, WellMap] = {}
    for message in messages:
        if message.topic == "epoch" and message.header.get("wells"):
            epoch = EpochHeader.of(message)
            places = np.full(epoch.n_trains, -1, np.int16)
            for place, facts in enumerate(epoch.wells.values()):
                places[facts.trains] = place
            maps[epoch.epoch] = WellMap([*epoch.wells], places, {k: [own] for k, own in epoch.wells.items()})
        elif message.topic == "selection" and (found := maps.get(epoch_of(message))):
            selection = SelectionHeader.of(message)
            found.places[selection.trains] = found.names.index(selection.well)
            found.selections[selection.well].append(selection.facts)
    return maps


def wells_in(maps: Mapping[int, WellMap]) -> list[str]:
    """Those that ever had a train."""
    names = (own.names[place] for own in maps.values() for place in np.unique(own.places) if place >= 0)
    return list(dict.fromkeys(names))


def with_named_wells(messages: Iterable[Message], maps: Mapping[int, WellMap]) -> Iterator[Message]:
    """For a table of a plate's topic: each row ends in its well's name, and `chance` is as with no plate."""
    names_of = {epoch: np.array([*wells.names, ""]) for epoch, wells in maps.items()}
    kind = np.result_type(np.dtype("U1"), *names_of.values())
    for message in messages:
        table, wells = message.table, maps.get(epoch_of(message))
        fields = () if table is None else table.dtype.names or ()
        if table is None or not (WELL in fields or message.topic in ("spikes", "health")):
            yield message
            continue
        names = np.full(len(table), "")  # Damage can have cost an epoch its wells.
        if wells:
            trains = table["train"] if "train" in fields else slice(None)
            names = names_of[epoch_of(message)][table[WELL] if WELL in fields else wells.places[trains]]
        if message.topic == "chance":
            plate = ChanceHeader.of(message)
            for row, name in zip(table, names.tolist(), strict=True):
                yield Message("chance", chance_of(plate, row).as_dict() | {WELL: name})
            continue
        kept = [key for key in fields if key != WELL]
        named = np.empty(len(table), [*((key, table.dtype[key]) for key in kept), (WELL, kind)])
        for key in kept:
            named[key] = table[key]
        named[WELL] = names
        yield Message(message.topic, message.header, named)
