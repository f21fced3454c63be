"""The observers on a thread beside a live loop, and what is done when they are late."""

import threading
import time
from collections import deque
from contextlib import suppress
from itertools import chain
from queue import Empty, SimpleQueue
from typing import NamedTuple

from msgspec.structs import replace

from synchroscope.stream._config import Config
from synchroscope.stream._observers.levels import Levels
from synchroscope.stream._observers.observers import Observers
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    CLOSING,
    UNMEASURED,
    ControlHeader,
    EpochHeader,
    GapHeader,
    NoticeHeader,
    SelectionHeader,
    SpikesHeader,
)
from synchroscope.stream._wire.news import BinHeader, ValuesHeader

WARN_AFTER_S = 1.0
PATIENCE_S = 10.0
HOLD_S = 1.0
"""The patience while a new epoch waits in the outbox. Its spikes matter more than the last one's profiles."""

_LONGEST_TURN_S = 0.25  # If the loop was away for longer, the thread may have been paused with it.
_MOST_THREADS = 4  # One that is stuck cannot be ended.
_FEATURES_WAIT_S = 0.0015
_AHEAD_S = 2.0
_WAITED_SHARE = 0.05  # Of how far the data is ahead: so long the source waits for a sign of progress.
_AHEAD_PATIENCE = 30  # Times the usual one, for data that came ahead of real time.


class _Handed(NamedTuple):
    """`at_s` is on the loop's own clock, and `stream_s` is how much data had come by then."""

    message: Message
    at_s: float
    stream_s: float
    came_ahead: bool


class ObserverThread:
    """All methods are for the loop's thread.

    One slow train can hold back seconds of spikes and release them at once, so observers are often late for
    a moment, which costs nothing. Past the patience, all that waits for them is given up as a gap, and new
    observers take over at the watermark.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._workers: list[_Worker] = []
        self._unstarted: list[Message] = []
        self._pending: deque[_Handed] = deque()
        self._n_closing = self._n_held_epochs = 0
        self._clock_s = self._stream_s = self._progress_at_s = 0.0
        self._looked_at_s = time.monotonic()
        self._has_warned = False
        # As far as they have got:
        self._epoch: EpochHeader | None = None
        self._number = 0
        self._frontier_s = self._until_s = 0.0
        self._levels = Levels.of(config.trigger)
        self._worker = self._new_worker()

    @property
    def is_busy(self) -> bool:
        return bool(self._unstarted or self._pending)

    @property
    def is_outrun(self) -> bool:
        """Whether they are at work, and only lag because the data comes faster than real time."""
        ahead_s = self._ahead_s
        return ahead_s > _AHEAD_S and self._clock_s - self._progress_at_s < _WAITED_SHARE * ahead_s

    @property
    def features_wait_s(self) -> float:
        """A decoder waits for the features of a bin, so idle observers are given a moment for those."""
        is_due = not self._pending and any(own.topic == BinHeader.topic for own in self._unstarted)
        return _FEATURES_WAIT_S if is_due else 0.0

    def take(self, message: Message) -> tuple[()]:
        """The thread begins at the next `collect`, so that it does not take the GIL within a chunk."""
        self._unstarted.append(message)
        return ()

    def collect(self, wait_s: float = 0.0) -> list[Message]:
        """What is ready, or what is first to be ready within `wait_s`."""
        now_s = time.monotonic()
        self._clock_s += min(now_s - self._looked_at_s, _LONGEST_TURN_S)
        self._looked_at_s = now_s
        if self._unstarted:
            self._hand_over()
        return self._receive(wait_s) + self._check_delay() if self._pending else []

    def close(self) -> None:
        self._worker.dismiss()

    @property
    def _ahead_s(self) -> float:
        """By how much the data that waits is longer than the time in which it came."""
        if not self._pending:
            return 0.0
        return (self._stream_s - self._pending[0].stream_s) - (self._clock_s - self._pending[0].at_s)

    def _hand_over(self) -> None:
        if not self._pending:
            self._progress_at_s = self._clock_s
        for message in self._unstarted:
            if message.topic == "spikes":
                spikes = SpikesHeader.of(message)
                self._stream_s += spikes.until_s - spikes.from_s
            self._n_closing += message.topic in CLOSING
            if message.topic in ("epoch", "selection"):
                self._n_held_epochs = self._n_closing
            self._pending.append(
                _Handed(message, self._clock_s, self._stream_s, self._ahead_s > _AHEAD_S / 2)
            )
        self._worker.inbox.put(self._unstarted)
        self._unstarted = []

    def _receive(self, first_within_s: float) -> list[Message]:
        ready: list[Message] = []
        deadline_s = time.monotonic() + first_within_s
        with suppress(Empty):
            while self._pending:
                left_s = 0.0 if ready else max(0.0, deadline_s - time.monotonic())
                result = self._worker.results.get(left_s > 0, left_s)
                self._progress_at_s = self._clock_s
                if result is None:
                    ready += self._pass()
                elif isinstance(result, BaseException):
                    ready += self._give_up(f"the observers failed ({type(result).__name__}: {result!s:.200})")
                elif result.topic not in CLOSING:  # That counts only once they are done with it.
                    ready.append(result)
                    if result.topic == ValuesHeader.topic:
                        self._frontier_s = ValuesHeader.frontier_of(result)
        return ready

    def _pass(self) -> list[Message]:
        """The oldest message is over with. Note what new observers need of it; return it if `CLOSING`."""
        message = self._pending.popleft().message
        if message.topic == "spikes":
            self._until_s = SpikesHeader.of(message).until_s
        elif message.topic == "epoch":
            self._epoch = epoch = EpochHeader.of(message)
            self._number, self._frontier_s, self._until_s = epoch.epoch, epoch.start_s, epoch.start_s
        elif message.topic == "control":
            self._levels = self._levels.after(ControlHeader.of(message))
        elif message.topic == "selection" and self._epoch:
            own = SelectionHeader.of(message)
            self._epoch = replace(self._epoch, wells=self._epoch.wells | {own.well: own.facts})
        elif message.topic == "closed":
            self._epoch = None
        if message.topic in CLOSING:
            self._n_closing, self._n_held_epochs = self._n_closing - 1, max(0, self._n_held_epochs - 1)
            return [message]
        return []

    def _check_delay(self) -> list[Message]:
        if not self._pending:
            self._has_warned = False
            return []
        oldest = self._pending[0]
        late_s = self._clock_s - oldest.at_s
        if oldest.came_ahead:
            late_s = max(late_s / _AHEAD_PATIENCE, self._clock_s - self._progress_at_s)
        patience_s = HOLD_S if self._n_held_epochs else PATIENCE_S
        if late_s > patience_s:
            return self._give_up(f"the measures were {patience_s:g} s late")
        if late_s < WARN_AFTER_S or self._has_warned:
            return []
        self._has_warned = True
        return [self._notice(f"the measures are over {WARN_AFTER_S:g} s late; the triggers go on")]

    def _give_up(self, cause: str) -> list[Message]:
        messages = [self._notice(f"{cause}, so some profiles are left out; analyze can compute them")]
        while self._pending:
            if closing := self._pass():
                messages += [self._gap(cause), *closing]
                self._frontier_s = self._until_s  # After a selection, the plate's next gap begins here.
        self._worker.dismiss()
        self._worker = self._new_worker()
        if self._epoch:
            messages.append(self._gap(cause))
            wells = {name: replace(own, start_s=self._until_s) for name, own in self._epoch.wells.items()}
            self._unstarted.append(replace(self._epoch, start_s=self._until_s, wells=wells).message())
        return messages

    def _new_worker(self) -> "_Worker":
        """While too many are stuck, it is not started, and so is given up in its turn."""
        worker = _Worker(Observers(self._config, True, self._levels))
        self._workers = [own for own in self._workers if own.is_alive()]
        if len(self._workers) < _MOST_THREADS:
            self._workers.append(worker)
            worker.start()
        return worker

    def _gap(self, cause: str) -> Message:
        return GapHeader(self._frontier_s, self._until_s, UNMEASURED, cause, epoch=self._number).message()

    def _notice(self, text: str) -> Message:
        return NoticeHeader(text, "observer", epoch=self._number).message()


class _Worker(threading.Thread):
    """Among its `results`, None says that it is done with one message."""

    def __init__(self, observers: Observers) -> None:
        super().__init__(name="synchroscope-observers", daemon=True)
        self.inbox: SimpleQueue[list[Message]] = SimpleQueue()
        self.results: SimpleQueue[Message | BaseException | None] = SimpleQueue()
        self._observers = observers
        self._is_dismissed = False

    def dismiss(self) -> None:
        self._is_dismissed = True
        self.inbox.put([])

    def run(self) -> None:
        try:
            for message in chain.from_iterable(iter(self.inbox.get, [])):
                if self._is_dismissed:
                    return
                for result in self._observers.take(message):
                    self.results.put(result)
                self.results.put(None)
        except BaseException as error:  # A rule's plug-in runs here too, and may call sys.exit.
            self.results.put(error)
