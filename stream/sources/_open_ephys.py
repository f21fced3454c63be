"""The `open-ephys` source: the Open Ephys GUI's ZMQ Interface plugin, 0.3 and later."""

import struct
import time
import uuid
from typing import Annotated

import msgspec
import numpy as np
import zmq
from msgspec import Meta, Struct

from synchroscope.stream._core.items import Break, Events, Item, Malformed, Notice, Voltage
from synchroscope.stream._core.limits import (
    MAX_CHANNELS,
    MAX_HEADER_BYTES,
    MAX_MESSAGE_BYTES,
    MAX_RATE_HZ,
    MAX_SAMPLE,
)
from synchroscope.stream._wire.format import WireError
from synchroscope.stream._wire.sockets import connect, open_socket
from synchroscope.stream.sources._channels import chosen_channels, name_channels, warn_of_auxiliaries
from synchroscope.stream.sources._subscription import Subscription

OPEN_EPHYS_ADDRESS = "tcp://127.0.0.1:5556"
TTL_EVENT = 3
TTL_PAYLOAD = struct.Struct("<BBQ")  # Line, state, and the levels of lines 0 to 63.

_QUEUE_MESSAGES = 65_536  # At 384 channels and default blocks: 4 s, about 200 MB.
_MAX_EDGES = 65_536
_IDLE_S = 0.5  # Many blocks long, and the rows of one come together.
_HEARTBEAT_S = 2.0
_HEARTBEAT_RETRY_S = 0.1
_Sample = Annotated[int, Meta(ge=0, lt=MAX_SAMPLE)]
# Blocks in a row that must hold the same channels. One proves nothing: it may have been joined midway.
_BLOCKS_TO_LEARN = 2
_BLOCKS_TO_RELEARN = 5


class OpenEphysSource:
    """Voltage in microvolts, and TTL edges.

    `channels` lists the 0-based numbers on the wire, in the order wanted; without it the set is learned.
    """

    def __init__(
        self,
        address: str = OPEN_EPHYS_ADDRESS,
        channels: list[int | str] | None = None,
        heartbeat: bool = True,
    ) -> None:
        self._decoder = OpenEphysDecoder(chosen_channels(channels))
        self.description = f"open-ephys {address}"
        self._subscription = Subscription(address, _QUEUE_MESSAGES, self._decoder.decode)
        beat_to = heartbeat_address(address) if heartbeat else None
        self._heartbeat = _Heartbeat(beat_to) if beat_to else None

    def read(self, timeout_s: float) -> list[Item]:
        if self._heartbeat:
            self._heartbeat.beat()
        return self._subscription.read(timeout_s) or self._decoder.idle(time.perf_counter())

    def finish(self) -> list[Item]:
        return self._decoder.finish()

    def close(self) -> None:
        self._subscription.close()
        if self._heartbeat:
            self._heartbeat.close()


def heartbeat_address(data_address: str) -> str | None:
    """The next port up, where there is one."""
    host, _, port = data_address.rpartition(":")
    if data_address.startswith("tcp://") and port.isdecimal() and int(port) + 1 < 2**16:
        return f"{host}:{int(port) + 1}"
    return None


class _Heartbeat:
    """Keeps the engine in the plugin's list of clients. A DEALER, unlike a REQ, needs no reply to go on."""

    def __init__(self, address: str) -> None:
        self._socket = open_socket(zmq.DEALER)
        self._socket.immediate = True
        self._socket.sndhwm = self._socket.rcvhwm = 2
        connect(self._socket, address, "source.address")
        self._request = msgspec.json.encode(
            {"application": "Synchroscope", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        )
        self._due = 0.0

    def beat(self) -> None:
        if (now := time.perf_counter()) < self._due:
            return
        if self._socket.poll(0):
            self._socket.recv_multipart()
        try:
            self._socket.send_multipart([b"", self._request], zmq.NOBLOCK)
            self._due = now + _HEARTBEAT_S
        except zmq.Again:
            self._due = now + _HEARTBEAT_RETRY_S

    def close(self) -> None:
        self._socket.close()


class _Row(Struct, gc=False):
    channel_num: Annotated[int, Meta(ge=0, lt=MAX_CHANNELS)]
    num_samples: Annotated[int, Meta(ge=1)]
    sample_num: _Sample
    sample_rate: Annotated[float, Meta(ge=1, le=MAX_RATE_HZ)]
    stream: str = ""
    channel_name: str = ""


class _Edge(Struct, gc=False):
    type: int
    sample_num: _Sample


class _Header(Struct, tag_field="type", gc=False):
    message_num: Annotated[int, Meta(ge=-(2**31), lt=2**32)]


class _DataHeader(_Header, tag="data"):
    content: _Row


class _EventHeader(_Header, tag="event"):
    content: _Edge


class _SpikeHeader(_Header, tag="spike"):
    """The GUI's own spikes are passed over: the engine detects for itself."""


_decode_header = msgspec.json.Decoder(_DataHeader | _EventHeader | _SpikeHeader).decode


def _header_of(frames: list[memoryview]) -> _Header:
    if len(frames) not in (2, 3):
        hint = '; for Falcon Output use kind = "falcon"' if len(frames) == 1 else ""
        raise WireError(f"the ZMQ Interface sends 2 or 3 frames, and a message has {len(frames)}{hint}")
    if len(frames[1]) > MAX_HEADER_BYTES:
        raise WireError(f"a header has {len(frames[1])} bytes; the limit is {MAX_HEADER_BYTES}")
    try:
        header: _Header = _decode_header(frames[1])
    except (ValueError, RecursionError) as error:
        text = bytes(frames[1])
        if b'"message_no"' in text:
            raise WireError(
                "the rig speaks the old protocol of ZMQ Interface 0.2 (GUI 0.5); "
                "update to GUI 0.6 or later, with plugin 0.3 or later"
            ) from None
        hint = "" if text.isascii() else "; use ASCII stream and channel names in the GUI"
        raise WireError(f"a header is not the ZMQ Interface's ({error!s:.120}){hint}") from None
    return header


class OpenEphysDecoder:
    """Turns messages into items. A refused message changes nothing."""

    def __init__(self, channels: list[int] | None) -> None:
        self._blocks = _BlockAssembler(channels)
        self._edges: list[tuple[int, int, int]] = []
        self._message_num: int | None = None
        self._stream: str | None = None
        self._idle_since: tuple[int | None, float] = None, 0.0

    def decode(self, frames: list[memoryview]) -> list[Item]:
        try:
            header = _header_of(frames)
            if isinstance(header, _DataHeader):
                return self._data(header, frames)
            if isinstance(header, _EventHeader) and header.content.type == TTL_EVENT and len(frames) == 3:
                return self._edge(header, frames[2])
            return self._count(header)
        except WireError as error:
            return [Malformed(str(error))]

    def idle(self, now_s: float) -> list[Item]:
        """Call when a read gave nothing. A block is otherwise settled only by the one after it."""
        message_num, since_s = self._idle_since
        if message_num != self._message_num:
            self._idle_since = self._message_num, now_s
        elif now_s - since_s >= _IDLE_S:
            return self.finish()
        return []

    def finish(self) -> list[Item]:
        return self._blocks.release()

    def _restarted(self, header: _Header) -> bool:
        """The message counter starts again at 1 with each acquisition, and is an int32 that wraps."""
        last, number = self._message_num, header.message_num
        if last is None or number == last + 1:
            return False
        return (number - last) % 2**32 >= 2**31 or (number == 1 and last < 0)

    def _count(self, header: _Header) -> list[Item]:
        restarted = self._restarted(header)
        self._message_num = header.message_num
        if not restarted:
            return []
        self._edges.clear()
        return self._blocks.restart()

    def _edge(self, header: _EventHeader, payload: memoryview) -> list[Item]:
        if len(payload) != TTL_PAYLOAD.size or payload[1] > 1:
            raise WireError(f"a TTL event is not {TTL_PAYLOAD.size} bytes with a state of 0 or 1")
        if len(self._edges) >= _MAX_EDGES and not self._restarted(header):
            raise WireError(f"over {_MAX_EDGES} TTL events came without voltage; select a channel to send")
        items = self._count(header)
        line, state, _ = TTL_PAYLOAD.unpack(payload)
        self._edges.append((header.content.sample_num, line, state))
        return items

    def _data(self, header: _DataHeader, frames: list[memoryview]) -> list[Item]:
        row = header.content
        if len(frames) != 3 or len(frames[2]) != 4 * row.num_samples:
            raise WireError(f"the payload of channel {row.channel_num} is not num_samples float32 values")
        other_stream = row.stream != self._stream and self._stream is not None
        if not (other_stream or self._restarted(header)):
            self._blocks.check(row.sample_num, row.num_samples, row.sample_rate, row.channel_num)
        items = self._count(header)
        if other_stream:
            items += self._blocks.restart(is_other_stream=True)
        self._stream = row.stream
        items += self._blocks.begin(row.sample_num, row.num_samples, row.sample_rate)
        if self._edges:
            # Edges come ahead of their block and carry no rate, so they wait for its first row.
            samples, lines, states = np.array(self._edges, np.int64).T
            items.append(Events(samples / row.sample_rate, lines, states))
            self._edges.clear()
        items += self._blocks.add(row.channel_num, row.channel_name, frames[2])
        return items


class _Block:
    def __init__(self, first_sample: int, n_samples: int, sample_rate_hz: float) -> None:
        self.first_sample = first_sample
        self.n_samples = n_samples
        self.sample_rate_hz = sample_rate_hz
        self.rows: dict[int, memoryview] = {}
        self.n_wanted = 0

    def voltage(self, channels: list[int], numbers: tuple[int, ...] | None) -> Voltage:
        rows = np.frombuffer(b"".join([self.rows[channel] for channel in channels]), "<f4")
        samples = np.ascontiguousarray(rows.reshape(len(channels), self.n_samples).T)
        return Voltage(samples, self.first_sample, self.sample_rate_hz, channel_numbers=numbers)


class _BlockAssembler:
    """Puts the plugin's one-channel messages back together.

    It yields a block the moment its last wanted channel arrives, and never one that lacks a channel.
    Without `channels`, the set is learned from the stream; the blocks it is learned from are kept.
    Learned channels keep the rig's numbers, while listed ones are numbered by their place in the list.
    """

    def __init__(self, channels: list[int] | None) -> None:
        self._configured = channels is not None
        self._names: dict[int, str] = {}
        self._block: _Block | None = None
        self._use(channels or [])
        self.restart()

    def _use(self, channels: list[int]) -> None:
        self._channels = list(channels)
        self._wanted = frozenset(channels)
        is_renumbered = self._configured or channels == list(range(len(channels)))
        self._numbers = None if is_renumbered else tuple(channels)
        self._names_checked = False

    def restart(self, is_other_stream: bool = False) -> list[Item]:
        """Forget the stream so far. The selection may have changed while the rig stood still."""
        held = self.release()
        if not self._configured:
            self._use([])
        self._block = None
        self._previous: _Block | None = None
        self._n_alike = self._n_unlearned = 0
        self._released: _Block | None = None
        cause = "the rig now sends another stream" if is_other_stream else "the rig restarted"
        return [*held, Break(cause, changes_channels=is_other_stream)]

    def release(self) -> list[Item]:
        """No block follows for now, so learn from those that are held, or say that they are not used."""
        if self._channels or (block := self._block) is None or block is self._released:
            return []
        self._released = block
        if self._previous is not None and self._previous.rows.keys() == block.rows.keys():
            return self._learn(self._previous, block)
        text = (
            f"the stream stopped at sample {block.first_sample + block.n_samples} before two blocks agreed "
            "on their channels, so none is used unless it goes on; list them in source.channels"
        )
        return [Notice(text)]

    def _learn(self, previous: _Block, block: _Block) -> list[Item]:
        self._use(sorted(block.rows))
        return [
            *self._check_names(),
            previous.voltage(self._channels, self._numbers),
            block.voltage(self._channels, self._numbers),
        ]

    def check(self, first_sample: int, n_samples: int, sample_rate_hz: float, channel: int) -> None:
        """Refuse a row that contradicts the block it claims to be part of."""
        block = self._block
        if block is None or block.first_sample != first_sample:
            return
        if channel in block.rows:
            raise WireError(f"channel {channel} came twice in the block at sample {first_sample}")
        if block.n_samples != n_samples or block.sample_rate_hz != sample_rate_hz:
            raise WireError(f"channel {channel} differs in length or rate from the rest of its block")
        if 4 * n_samples * (len(block.rows) + 1) > MAX_MESSAGE_BYTES:
            raise WireError(f"the block at sample {first_sample} is past {MAX_MESSAGE_BYTES} bytes")

    def begin(self, first_sample: int, n_samples: int, sample_rate_hz: float) -> list[Item]:
        """Move on to this block, if it is not the open one, and settle the one before."""
        ended = self._block
        if ended is not None and ended.first_sample == first_sample:
            return []
        self._block = _Block(first_sample, n_samples, sample_rate_hz)
        return [] if ended is None else self._settle(ended)

    def add(self, channel: int, name: str, row: memoryview) -> list[Item]:
        block = self._block
        assert block is not None
        block.rows[channel] = row
        if not self._names_checked:
            self._names[channel] = name[:64]
        if channel in self._wanted:
            block.n_wanted += 1
            if block.n_wanted == len(self._wanted):
                return [*self._check_names(), block.voltage(self._channels, self._numbers)]
        return []

    def _check_names(self) -> list[Item]:
        if self._names_checked:
            return []
        self._names_checked = True
        return warn_of_auxiliaries({channel: self._names.get(channel, "") for channel in self._channels})

    def _settle(self, block: _Block) -> list[Item]:
        previous, self._previous = self._previous, block
        seen = block.rows.keys()
        self._n_alike = self._n_alike + 1 if previous is not None and previous.rows.keys() == seen else 1
        if not self._channels:
            if previous is None or self._n_alike < _BLOCKS_TO_LEARN:
                self._n_unlearned += 1
                text = "blocks are skipped, since their channels keep changing; list them in source.channels"
                return [Notice(text)] if self._n_unlearned == _BLOCKS_TO_RELEARN else []
            return self._learn(previous, block)
        missing = self._wanted - seen
        if self._n_alike == _BLOCKS_TO_RELEARN:
            if not self._configured and seen != self._wanted:
                self._use(sorted(seen))
                change = f"the rig now sends {name_channels(seen)}"
                return [Notice(change), Break(change, changes_channels=True)]
            if missing:
                return [
                    Notice(
                        f"no data is used, since source.channels lists {name_channels(missing)} and the rig "
                        f"sends {name_channels(seen)}; numbers count from 0, one below the GUI's"
                    )
                ]
        joined_midway = previous is None and max(missing, default=0) < min(seen)
        if missing and self._n_alike == 1 and not joined_midway:
            return [
                Notice(f"the block at sample {block.first_sample} lacks {name_channels(missing)}; skipped")
            ]
        return []
