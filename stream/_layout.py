"""Which trains an epoch measures, and how they fall into subsets."""

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Trains
from synchroscope.stream._settings import MeasureSettings, channel_set
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream._wire import MAX_TRAINS


class Selection:
    """Some of the trains, numbered from 0 in their old order."""

    def __init__(self, members: list[int], n_trains: int) -> None:
        self.members = np.array(members, np.int64)
        self.size = len(members)
        self.is_all = self.size == n_trains
        self.index: NDArray[np.int64] = np.full(n_trains, -1)
        self.index[self.members] = np.arange(self.size)

    def pick(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        if self.is_all or not len(trains):
            return times_s, trains
        renumbered = self.index[trains]
        chosen = renumbered >= 0
        return times_s[chosen], renumbered[chosen]


class Layout:
    """`kept` maps the source's trains to the epoch's. `subsets` select among those; None names them all."""

    def __init__(self, trains: Trains, settings: MeasureSettings) -> None:
        excluded = channel_set(settings.exclude, "measures.exclude")
        kept = [i for i, own in enumerate(trains.channels) if not (own and excluded.issuperset(own))]
        if not 0 < len(kept) <= MAX_TRAINS:
            raise UserError(
                f"the stream has {len(kept)} trains to measure, and 1 to {MAX_TRAINS} are possible; "
                "change measures.exclude or detector.groups"
            )
        self.kept = Selection(kept, len(trains.channels))
        self.n_trains = len(kept)
        self.channels = [trains.channels[i] for i in kept]
        self.labels = [trains.labels[i] for i in kept]
        self.subsets: dict[str | None, Selection] = {None: Selection(list(range(len(kept))), len(kept))}
        self.warnings = ["there is only one train, and synchrony takes two"] if len(kept) == 1 else []
        present = excluded.union(*trains.channels)
        for name, channels in (settings.subsets or {}).items():
            wanted = channel_set(channels, name)
            members = [i for i, own in enumerate(self.channels) if not wanted.isdisjoint(own)]
            if len(members) < 2:
                self.warnings.append(
                    f"subset {name!r} has fewer than two trains, so it has no profiles or triggers"
                )
                continue
            self.subsets[name] = Selection(members, self.n_trains)
            if absent := sorted(wanted - present):
                self.warnings.append(
                    f"subset {name!r} lists {len(absent)} channels with no train, from {absent[0]}"
                )


def numbered_trains(n_trains: int) -> Trains:
    """For spikes that come with no channels, each train counts as the channel of its own number."""
    return Trains([[i] for i in range(n_trains)], [str(i) for i in range(n_trains)])
