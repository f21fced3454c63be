"""RHX's waveform and spike sockets, read without pause: if they fill, RHX ends the user's recording."""

import itertools
import select
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.items import Break, Item, Notice, SpikeBlock, Trains, Voltage
from synchroscope.stream._wire.tcp import RigError, cause_of
from synchroscope.stream.sources._channels import DigitalInput

BLOCK_SAMPLES = 128
BLOCK_MAGIC = 0x2EF07A08
UV_PER_UNIT = 0.195
ZERO = 32_768
INDEX_RANGE = 2**32
SPIKE_MAGIC = 0x3AE2710F
SPIKE_RECORD = np.dtype([("magic", "<u4"), ("name", "S5"), ("index", "<u4"), ("id", "u1")])

_LIKELY_ARTIFACT = 0x80
_MAX_WAIT_S = 0.5
_MAX_WAITING = 2**20
_SILENCE_S = 0.25
_READ_BYTES = 2**20


class TcpOutputs(NamedTuple):
    """What RHX has been asked to send."""

    rate_hz: float
    names: tuple[str, ...]  # The engine's channels, in its order.
    wide_band: list[str]  # The channels on the waveform socket, in the order of the data.
    has_digital_word: bool
    blocks_per_write: int
    was_running: bool  # Then `blocks_per_write` could not be set.
    switches: list[str]  # The settings that are True for this.


class LayoutError(RigError):
    """The data is not what was asked for."""

    def __init__(self) -> None:
        super().__init__("the TCP outputs of RHX were changed; setting them again. Leave them alone there")


def block_type(width: int) -> np.dtype[np.void]:
    frame = np.dtype([("index", "<u4"), ("words", "<u2", (width,))])
    return np.dtype([("magic", "<u4"), ("frames", frame, (BLOCK_SAMPLES,))])


class _Waveforms(NamedTuple):
    """Samples that follow on, shaped (samples, outputs)."""

    words: NDArray[np.uint16]
    first_sample: int
    is_new_run: bool


class SocketReader:
    """A thread that hands items to `put` until `stop`, or until it sets `ended`. It closes the sockets."""

    def __init__(
        self,
        outputs: TcpOutputs,
        sockets: list[socket.socket],
        next_sample: int | None,
        put: Callable[[Iterable[Item]], None],
    ) -> None:
        self.ended = threading.Event()
        self.error: RigError | None = None
        self.waveforms = _WaveformReader(len(outputs.wide_band) + outputs.has_digital_word, next_sample)
        self.spikes = _SpikeReader(outputs) if len(sockets) > 1 else None
        self._outputs, self._sockets, self._put = outputs, sockets, put
        self._columns = [] if self.spikes else [outputs.wide_band.index(name) for name in outputs.names]
        self._digital = DigitalInput(outputs.rate_hz)
        self._thread = threading.Thread(target=self._run, name="synchroscope-intan", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self.ended.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self.ended.is_set():
                self._turn()
        except RigError as error:
            self.error = error
        except OSError as error:
            self.error = RigError(f"a data connection to RHX was lost ({cause_of(error)})")
        finally:
            for connection in self._sockets:
                connection.close()
            self._put(self.spikes.flush() if self.spikes else [])
            self.ended.set()

    def _turn(self) -> None:
        ready = select.select(self._sockets, [], [], _SILENCE_S)[0]
        data = _receive(self._sockets[0]) if self._sockets[0] in ready else b""
        if self.spikes:  # After the waveforms, so that it has all that was written before them.
            while select.select(self._sockets[1:], [], [], 0)[0]:
                self.spikes.receive(_receive(self._sockets[1]))
            if not ready:
                self._put(self.spikes.flush())
        for waveforms in self.waveforms.update(data) if data else ():
            self._put(self._items(waveforms))

    def _items(self, waveforms: _Waveforms) -> list[Item]:
        words, first_sample, is_new_run = waveforms
        items = self.spikes.flush() if self.spikes and not self.spikes.follows_on(first_sample) else []
        if is_new_run:
            items.append(Break("RHX began a new run"))
        if self._outputs.has_digital_word:
            items += self._digital.update(words[:, -1], first_sample)
        if self.spikes:
            return items + self.spikes.advance(first_sample, first_sample + len(words), is_new_run)
        samples = (words.take(self._columns, axis=1) ^ np.uint16(ZERO)).view(np.int16)
        rate_hz, names = self._outputs.rate_hz, self._outputs.names
        return [*items, Voltage(samples, first_sample, rate_hz, UV_PER_UNIT, channel_names=names)]


def _receive(connection: socket.socket) -> bytes:
    if not (data := connection.recv(_READ_BYTES)):
        raise ConnectionError("it hung up")
    return data


class _WaveformReader:
    """Counts on where the index wraps. `next_sample` carries over from an earlier connection."""

    def __init__(self, width: int, next_sample: int | None) -> None:
        self.next_sample = next_sample
        self._width, self._block = width, block_type(width)
        self._received = bytearray()

    def update(self, data: bytes) -> Iterator[_Waveforms]:
        """Yields the whole blocks, and then raises if one had the wrong layout."""
        self._received += data
        n_bytes = len(self._received) // self._block.itemsize * self._block.itemsize
        blocks = np.frombuffer(self._received[:n_bytes], self._block)
        del self._received[:n_bytes]
        indices = blocks["frames"]["index"]
        is_right = (blocks["magic"] == BLOCK_MAGIC) & (np.diff(indices) == 1).all(axis=1)
        n_right = len(blocks) if is_right.all() else int(is_right.argmin())
        jumps = np.flatnonzero(np.diff(indices[:n_right, 0]) != BLOCK_SAMPLES) + 1
        for start, stop in itertools.pairwise([0, *jumps.tolist(), n_right] if n_right else []):
            words = blocks["frames"]["words"][start:stop].reshape(-1, self._width)
            yield self._numbered(words, int(indices[start, 0]))
        if n_right < len(blocks):
            raise LayoutError

    def _numbered(self, words: NDArray[np.uint16], index: int) -> _Waveforms:
        first_sample, is_new_run = index, False
        if self.next_sample is not None:
            ahead = (index - self.next_sample) % INDEX_RANGE
            # A run that begins at 0 after 20 hours would pass for a jump ahead.
            is_new_run = ahead >= INDEX_RANGE // 2 or (ahead > INDEX_RANGE // 256 > index)
            first_sample = index if is_new_run else self.next_sample + ahead
        self.next_sample = first_sample + len(words)
        return _Waveforms(words, first_sample, is_new_run)


class _SpikeReader:
    """Makes blocks of RHX's own spikes, with the waveform socket as their clock.

    A write's spikes follow its waveforms, and may be from the block before. So the watermark trails the
    clock by one write and one block, or by more once spikes have come later than that.
    """

    def __init__(self, outputs: TcpOutputs) -> None:
        self.n_artifacts = 0
        self._rate_hz = outputs.rate_hz
        self._trail = (outputs.blocks_per_write + 1) * BLOCK_SAMPLES
        names = np.array(outputs.names, "S5")
        self._train_of, self._sorted_names = np.argsort(names), np.sort(names)
        self._trains = Trains([[i] for i in range(len(names))], list(outputs.names))
        self._received = b""
        self._waiting = np.empty((0, 2), np.int64)  # Index and train.
        self._start = self._until = self._clock = 0

    def receive(self, data: bytes) -> None:
        self._received += data
        records = np.frombuffer(self._received, SPIKE_RECORD, len(self._received) // SPIKE_RECORD.itemsize)
        self._received = self._received[records.nbytes :]
        if (records["magic"] != SPIKE_MAGIC).any():
            raise LayoutError
        names = np.char.upper(records["name"])
        place = self._sorted_names.searchsorted(names).clip(max=len(self._sorted_names) - 1)
        is_wanted = self._sorted_names[place] == names
        is_artifact = records["id"] & _LIKELY_ARTIFACT > 0
        self.n_artifacts += int((is_wanted & is_artifact).sum())
        found = np.stack([records["index"].astype(np.int64), self._train_of[place]], axis=1)
        self._waiting = np.concatenate([self._waiting[-_MAX_WAITING:], found[is_wanted & ~is_artifact]])

    def advance(self, first_sample: int, stop_sample: int, is_new_run: bool) -> list[Item]:
        """The clock has run through these samples. After a jump, call `flush` first."""
        if is_new_run or not self._clock:
            self._start = first_sample
        if is_new_run or first_sample != self._clock:
            self._until = first_sample
        self._clock = stop_sample
        return self._release(stop_sample - self._trail, counts_late=True)

    def follows_on(self, first_sample: int) -> bool:
        return first_sample == self._clock

    def flush(self) -> list[Item]:
        """The clock has stopped, so no more spikes will come for its last samples."""
        return self._release(self._clock, counts_late=False)

    def _release(self, until: int, counts_late: bool) -> list[Item]:
        if until <= self._until:
            return []
        indices, trains = self._waiting.T
        samples = until + (indices - until + INDEX_RANGE // 2) % INDEX_RANGE - INDEX_RANGE // 2
        is_due = (samples >= self._until) & (samples < until)
        is_late = (samples < self._until) & counts_late  # In a flush, they may be the next run's.
        is_stray = (samples > self._clock + 60 * self._rate_hz) & counts_late
        self._waiting = self._waiting[~(is_due | is_late | is_stray)]
        due = np.unique(np.stack([samples[is_due], trains[is_due]], axis=1), axis=0)
        # Half a sample earlier, so that no spike lies on a watermark.
        start_s, from_s, until_s = (
            max(0.0, edge - 0.5) / self._rate_hz for edge in (self._start, self._until, until)
        )
        items: list[Item] = []
        if n_late := int((is_late & (samples >= self._start)).sum()):
            behind = self._until - int(samples[is_late & (samples >= self._start)].min())
            self._trail = min(self._trail + behind + BLOCK_SAMPLES, round(_MAX_WAIT_S * self._rate_hz))
            waited = f"{1000 * self._trail / self._rate_hz:.0f} ms"
            items.append(Notice(f"{n_late} spikes came too late from RHX and are lost; now waiting {waited}"))
        self._until = until
        block = SpikeBlock(
            due[:, 0] / self._rate_hz, due[:, 1], len(self._train_of), until_s, start_s, from_s, self._trains
        )
        return [*items, block]
