"""What one engine in a merge sent with no break."""

from synchroscope.stream._items import SpikeBlock
from synchroscope.stream._spike_queue import SpikeQueue
from synchroscope.stream._spike_stream import SpikeStream


class Stretch(SpikeStream):
    """`spikes` holds what is not used yet, from `from_s` to `until_s`. All three include the offset."""

    def __init__(self, first: SpikeBlock, offset_s: float, before: "Stretch | None", came_s: float) -> None:
        super().__init__(first)
        self.from_s = self.until_s = self.gate.start_s + offset_s
        self.spikes = SpikeQueue()
        self.came_s = came_s
        self.is_closed = self.has_ended = self.goes_back = self.follows_loss = False
        self.lost_until_s = self.from_s
        """Where its tail ended, if that never came."""
        self.is_old = False
        """It began before the merge's last end or restart."""
        self.is_astray = False
        """It is known to be on another clock than the merge."""
        if before:
            # A sender that comes back on the same clock claims the time since its start, in one block.
            back_to_s = self.gate.start_s if before.is_closed else first.until_s
            self.goes_back = self.from_s < before.until_s and back_to_s <= before.gate.until_s
            change = None if before.is_closed else before.break_before(first)
            self.follows_loss = change is not None and change[0] == "lost"

    @property
    def has_data(self) -> bool:
        return self.until_s > self.from_s

    def continues_with(self, block: SpikeBlock) -> bool:
        return not (self.is_closed or self.break_before(block))
