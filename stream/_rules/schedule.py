"""The blocks of an experiment, on the run's clock."""

import itertools
import random
from bisect import bisect_right
from typing import Literal

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Events
from synchroscope.stream._core.settings import BlockSettings, ScheduleSettings
from synchroscope.stream._wire.messages import BlockHeader, BlockStatus

_LEAST_FIRST = ("observe", "sham", "stimulate")


def blocks_in_order(blocks: tuple[BlockSettings, ...], settings: ScheduleSettings) -> list[BlockSettings]:
    """Those that are not `once` make a round, which is repeated, and shuffled anew each time."""
    repeated = [place for place, block in enumerate(blocks) if not block.once]
    if not repeated:
        return list(blocks)
    first, stop = repeated[0], repeated[-1] + 1
    if stop - first != len(repeated) and (settings.repeat > 1 or settings.shuffle):
        raise UserError(
            "a block with once = true stands among those that repeat; put it before or after them"
        )
    draw, order = random.Random(settings.seed), list(blocks[:first])
    for _ in range(settings.repeat):
        order += sorted(blocks[first:stop], key=lambda _: draw.random() if settings.shuffle else 0)
    return order + list(blocks[stop:])


class RunClock:
    """The epochs laid end to end, so that it never goes back. `until_s` is the present epoch's watermark."""

    def __init__(self) -> None:
        self.until_s = self._start_s = self._before_s = 0.0

    def begin(self, start_s: float) -> None:
        self._before_s = self.elapsed_s()
        self._start_s = self.until_s = start_s

    def elapsed_s(self, time_s: float | None = None) -> float:
        """Of a time in this epoch, or else of its watermark."""
        return self._before_s + ((self.until_s if time_s is None else time_s) - self._start_s)

    def time_s(self, elapsed_s: float) -> float:
        return self._start_s + (elapsed_s - self._before_s)


class Schedule:
    """With no blocks, the whole run stimulates. `origin_s` is when the first block begins, once known."""

    def __init__(self, blocks: tuple[BlockSettings, ...], settings: ScheduleSettings) -> None:
        self.settings = settings
        self.blocks = blocks_in_order(blocks, settings)
        self.origin_s = 0.0 if settings.start == "data" else None
        self._started_by_edge = False
        self._edges_s = list(itertools.accumulate((block.duration_s for block in self.blocks), initial=0.0))
        self._n_passed = 0

    def start(self, clock: RunClock) -> None:
        if not self.blocks:
            raise UserError("the engine has no schedule; add [[block]] tables to its config")
        if self.origin_s is not None:
            raise UserError("the schedule has begun already; start a new run to repeat it")
        self.origin_s = clock.elapsed_s()

    def take_edges(self, events: Events, clock: RunClock) -> bool:
        """Whether it begins here: the first rise on its line starts a schedule that waits for one."""
        if self.origin_s is not None or self.settings.start != "ttl":
            return False
        rises_s = events.time_s[(events.state > 0) & (events.line == self.settings.ttl_line)]
        if len(rises_s):
            self.origin_s, self._started_by_edge = clock.elapsed_s(float(rises_s.min())), True
        return self._started_by_edge

    def learn_clock(self, start_s: float) -> None:
        """The run's first epoch begins. An edge before it was taken for a time on the run's clock."""
        if self._started_by_edge and self.origin_s is not None:
            self.origin_s -= start_s

    def over(self, since_s: float, now_s: float) -> tuple[str | None, str]:
        """The name and the mode of the block that allows least between two times; of equals, the last."""
        if not self.blocks:
            return None, "stimulate"
        blocks = map(self._block, range(self._index(now_s), self._index(since_s) - 1, -1))
        modes = ((block.name, block.mode) if block else (None, "observe") for block in blocks)
        return min(modes, key=lambda own: _LEAST_FIRST.index(own[1]))

    def changes(self, clock: RunClock) -> list[BlockHeader]:
        """The blocks that have begun since the last call; the last is the end."""
        if not self.blocks or self.origin_s is None:
            return []
        passed = range(self._n_passed, self._index(clock.elapsed_s()) + 1)
        self._n_passed += len(passed)
        return [self._header(index, clock.time_s(self.origin_s + self._edges_s[index])) for index in passed]

    def status(
        self, now_s: float
    ) -> tuple[Literal["waiting", "running", "finished"] | None, BlockStatus | None]:
        if not self.blocks:
            return None, None
        if (block := self._block(index := self._index(now_s))) is None:
            return "waiting" if index < 0 else "finished", None
        left_s = (self.origin_s or 0.0) + self._edges_s[index + 1] - now_s
        return "running", BlockStatus(
            block.name, block.mode, index, block.duration_s, len(self.blocks), left_s
        )

    def _index(self, now_s: float) -> int:
        return -1 if self.origin_s is None else bisect_right(self._edges_s, now_s - self.origin_s) - 1

    def _block(self, index: int) -> BlockSettings | None:
        return self.blocks[index] if 0 <= index < len(self.blocks) else None

    def _header(self, index: int, time_s: float) -> BlockHeader:
        if block := self._block(index):
            return BlockHeader(block.name, block.mode, index, block.duration_s, time_s)
        return BlockHeader(None, "observe", index, None, time_s)
