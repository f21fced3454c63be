"""The order of the trains from top to bottom: by number, by depth, or from leader to follower."""

import numpy as np

from synchroscope.dashboard._data.epoch import Epoch, as_positions
from synchroscope.dashboard._data.history import History
from synchroscope.dashboard._views.pairs import LEADERS, Answer, Pairs, Question, SharedPairs
from synchroscope.dashboard._views.requests import Settings


def by_depth(epoch: Epoch, subset: str) -> list[int]:
    """As on an upright probe, with the tip at the bottom. Trains with no position come last."""
    trains, positions_um = np.array(epoch.trains(subset)), as_positions(epoch.facts.train_positions_um)
    if positions_um is not None:
        trains = trains[np.lexsort((positions_um[trains, 0], -positions_um[trains, 1]))]
    return list(trains.tolist())


class TrainOrder:
    """One tab's order. `note` says what an order of leaders rests on, or why there is none."""

    def __init__(self, history: History, shared_pairs: SharedPairs) -> None:
        self.note = ""
        self._history, self._shared_pairs = history, shared_pairs
        self._pairs: Pairs | None = None
        self._known: tuple[Epoch, str, str, list[int]] | None = None

    def trains(self, settings: Settings, epoch: Epoch, subset: str) -> list[int]:
        if self._known is None or self._known[0] is not epoch or self._known[1:3] != (subset, settings.order):
            trains = by_depth(epoch, subset) if settings.order == "depth" else epoch.trains(subset)
            self._known, self._pairs, self.note = (epoch, subset, settings.order, trains), None, ""
        return self._known[3]

    def find_leaders(self, settings: Settings, subset: str, still_at_s: float | None) -> None:
        """Until the new order is known the old one stands, so that scrolling does not shuffle the rows."""
        if self._known is None or settings.order != "leaders":
            return
        question = Question.of_view(LEADERS, subset, settings.window_s, still_at_s, self._known[0])
        self._pairs = self._shared_pairs.setdefault(question, Pairs(self._history, question))
        if not isinstance(answer := self._pairs.poll(), Answer):
            self.note = answer
        elif answer.epoch is self._known[0] and answer.span_s[1] > answer.span_s[0]:
            self._known = (*self._known[:3], [answer.trains[int(index)] for index in answer.values])
            span = "sorted on {:.0f} to {:.0f} s".format(*answer.span_s)
            self.note = f"{span}: {answer.verdict}" if answer.verdict else span
