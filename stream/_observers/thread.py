"""The observers on a thread beside a live loop, which never waits for them."""

import threading
import time
from collections import deque
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple

from msgspec.structs import replace

from synchroscope.stream._config import Config
from synchroscope.stream._observers.observers import Observers, level_change
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import UNMEASURED, EpochHeader, GapHeader, NoticeHeader, SpikesHeader
from synchroscope.stream._wire.news import BinHeader, ValuesHeader

WARN_AFTER_S = 1.0
PATIENCE_S = 5.0
_LONGEST_TURN_S = 0.25  # If the loop was away for longer, the thread may have been paused with it.
_AHEAD_S = 2.0
_WORKING_S = 0.1
_FEATURES_WAIT_S = 0.0015


class _Handed(NamedTuple):
    """`at_s` is on the loop's own clock, and `stream_s` is how much data had come by then."""

    message: Message
    at_s: float
    stream_s: float


class ObserverThread:
    """All methods are for the loop's thread.

    One slow train can hold back seconds of spikes and release them at once, so observers are often late for
    a moment, which costs nothing. When they are `PATIENCE_S` late, all that waits for them is given up as a
    gap, and new observers take over at the watermark.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._observers = Observers(config, is_live=True)
        self._unstarted: list[Message] = []
        self._pending: deque[_Handed] = deque()
        self._inbox: SimpleQueue[tuple[Observers, list[Message]] | None] = SimpleQueue()
        # None says that they are done with one message.
        self._results: SimpleQueue[tuple[Observers, Message | BaseException | None]] = SimpleQueue()
        self._clock_s = self._stream_s = self._progress_at_s = 0.0
        self._looked_at_s = time.monotonic()
        self._has_warned = False
        # As far as they have got:
        self._epoch: EpochHeader | None = None
        self._number = 0
        self._frontier_s = self._until_s = 0.0
        self._levels: dict[str, float] = {}
        threading.Thread(target=self._work, name="synchroscope-observers", daemon=True).start()

    @property
    def is_busy(self) -> bool:
        return bool(self._unstarted or self._pending)

    @property
    def is_outrun(self) -> bool:
        """Whether they are at work, and only lag because the data comes faster than real time."""
        return self._is_ahead and self._clock_s - self._progress_at_s < _WORKING_S

    def take(self, message: Message) -> tuple[()]:
        """The thread begins at the next `collect`, so that it does not take the GIL within a chunk."""
        self._unstarted.append(message)
        return ()

    @property
    def features_wait_s(self) -> float:
        """A decoder waits for the features of a bin, so idle observers are given a moment for those."""
        is_due = not self._pending and any(own.topic == BinHeader.topic for own in self._unstarted)
        return _FEATURES_WAIT_S if is_due else 0.0

    def collect(self, wait_s: float = 0.0) -> list[Message]:
        """What is ready, or what is first to be ready within `wait_s`."""
        now_s = time.monotonic()
        self._clock_s += min(now_s - self._looked_at_s, _LONGEST_TURN_S)
        self._looked_at_s = now_s
        if self._unstarted:
            self._start()
        return self._receive(wait_s) + self._check_delay() if self._pending else []

    def close(self) -> None:
        self._replace_observers()
        self._inbox.put(None)

    @property
    def _is_ahead(self) -> bool:
        if not self._pending:
            return False
        oldest = self._pending[0]
        return self._stream_s - oldest.stream_s > self._clock_s - oldest.at_s + _AHEAD_S

    def _start(self) -> None:
        if not self._pending:
            self._progress_at_s = self._clock_s
        for message in self._unstarted:
            if message.topic == "spikes":
                spikes = SpikesHeader.of(message)
                self._stream_s += spikes.until_s - spikes.from_s
            self._pending.append(_Handed(message, self._clock_s, self._stream_s))
        self._inbox.put((self._observers, self._unstarted))
        self._unstarted = []

    def _receive(self, first_within_s: float) -> list[Message]:
        ready: list[Message] = []
        deadline_s = time.monotonic() + first_within_s
        with suppress(Empty):
            while self._pending:
                left_s = 0.0 if ready else max(0.0, deadline_s - time.monotonic())
                observers, result = self._results.get(left_s > 0, left_s)
                if observers is not self._observers:
                    continue
                self._progress_at_s = self._clock_s
                if result is None:
                    self._pass(message := self._pending.popleft().message)
                    ready += [message] * (message.topic == "closed")
                elif isinstance(result, BaseException):
                    ready += self._give_up(f"the observers failed ({type(result).__name__}: {result!s:.200})")
                elif result.topic != "closed":  # It counts only once they are done with it.
                    ready.append(result)
                    if result.topic == ValuesHeader.topic:
                        self._frontier_s = ValuesHeader.of(result).frontier_s
        return ready

    def _pass(self, message: Message) -> None:
        """Note what new observers would have to know of a message that is over with."""
        if message.topic == "spikes":
            self._until_s = SpikesHeader.of(message).until_s
        elif message.topic == "epoch":
            self._epoch = epoch = EpochHeader.of(message)
            self._number, self._frontier_s, self._until_s = epoch.epoch, epoch.start_s, epoch.start_s
        elif message.topic == "closed":
            self._epoch = None
        elif message.topic == "control":
            self._levels |= level_change(message)

    def _check_delay(self) -> list[Message]:
        if not self._pending:
            self._has_warned = False
            return []
        late_s = self._clock_s - (self._progress_at_s if self._is_ahead else self._pending[0].at_s)
        if late_s > PATIENCE_S:
            return self._give_up(f"the measures were {PATIENCE_S:g} s late")
        if late_s < WARN_AFTER_S or self._has_warned:
            return []
        self._has_warned = True
        return [self._notice(f"the measures are over {WARN_AFTER_S:g} s late; no trigger waits for them")]

    def _give_up(self, cause: str) -> list[Message]:
        text = f"{cause}, so a stretch of profiles is left out; analyze can compute it from the record"
        messages = [self._notice(text)]
        for message, _, _ in self._pending:
            if message.topic == "closed":
                messages += [self._gap(cause), message]
            self._pass(message)
        self._pending.clear()
        self._replace_observers()
        if self._epoch:
            messages.append(self._gap(cause))
            self._unstarted.insert(0, replace(self._epoch, start_s=self._until_s).message())
        return messages

    def _replace_observers(self) -> None:
        self._observers = Observers(self._config, True, self._levels)
        with suppress(Empty):
            while True:
                self._inbox.get_nowait()

    def _gap(self, cause: str) -> Message:
        start_s, self._frontier_s = self._frontier_s, self._until_s
        return GapHeader(start_s, self._until_s, UNMEASURED, cause, epoch=self._number).message()

    def _notice(self, text: str) -> Message:
        return NoticeHeader(text, "observer", epoch=self._number).message()

    def _work(self) -> None:
        while job := self._inbox.get():
            observers, messages = job
            try:
                for message in messages:
                    if observers is not self._observers:
                        break
                    for result in observers.take(message):
                        self._results.put((observers, result))
                    self._results.put((observers, None))
            except BaseException as error:  # A rule's plug-in runs here too, and may call sys.exit.
                self._results.put((observers, error))
