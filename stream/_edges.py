"""TTL edges, which come ahead of their data and so may belong to an epoch that has not opened yet."""

import time

import numpy as np

from synchroscope.stream._epoch import Epoch
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Events
from synchroscope.stream._outbox import Outbox
from synchroscope.stream._settings import BlankingSettings
from synchroscope.stream._wire import make_table
from synchroscope.stream.triggers._board import Board

_LATE_S = 1.0
_PATIENCE_S = 0.5


class Edges:
    def __init__(self, blanking: BlankingSettings, board: Board, outbox: Outbox) -> None:
        self.held: list[Events] = []
        self._blanking = blanking
        self._board = board
        self._outbox = outbox
        self._held_since_s = 0.0

    def hold(self, events: Events) -> None:
        time_s, line, state = np.array(events.time_s), np.array(events.line), np.array(events.state)
        if not (time_s.ndim == 1 and time_s.shape == line.shape == state.shape and np.isfinite(time_s).all()):
            raise UserError("events refused: give a finite time, a line and a state for each")
        if not self.held:
            self._held_since_s = time.monotonic()
        self.held.append(Events(time_s, line, state))

    def belong_to(self, epoch: Epoch) -> bool:
        """Edges far behind the watermark announce a counter that has gone back."""
        earliest_s = epoch.until_s - min(_LATE_S, (epoch.until_s - epoch.start_s) / 2)
        return all((events.time_s >= earliest_s).all() for events in self.held)

    @property
    def are_overdue(self) -> bool:
        """Data that does not come must not keep them out of the record."""
        return bool(self.held) and time.monotonic() - self._held_since_s > _PATIENCE_S

    def release(self) -> None:
        held, self.held = self.held, []
        for events in held:
            if after_s := self._blanking.after_ttl_s:
                lines = self._blanking.ttl_lines
                rises = (events.state > 0) & (lines is None or np.isin(events.line, lines))
                for rise_s in events.time_s[rises].tolist():
                    self._board.blank(rise_s, rise_s + after_s)
            columns = {"time_s": events.time_s, "line": events.line, "state": events.state}
            self._outbox.send("events", {}, make_table("events", columns, len(events.time_s)))
