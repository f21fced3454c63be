"""`play` and `simulate`: standing in for a rig."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from synchroscope._cli.children import stop_event
from synchroscope._cli.terminal import counted, say
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Break, Events, Item, SpikeBlock, Voltage
from synchroscope.stream._lists import listed
from synchroscope.stream._options import nearest
from synchroscope.stream._playback import Pacer, file_items
from synchroscope.stream._rig_senders import FalconSender, OpenEphysSender
from synchroscope.stream._simulator import Simulator
from synchroscope.stream.client import RIG_ADDRESS, Sender
from synchroscope.stream.files import FileOptions, VoltageFile, open_file

AnySender = Sender | OpenEphysSender | FalconSender
_PLUGINS: dict[str, type[OpenEphysSender | FalconSender]] = {
    "open-ephys": OpenEphysSender,
    "falcon": FalconSender,
}
_CHUNK_S = 0.005


class Rig(NamedTuple):
    protocol: str
    address: str | None
    speed: float
    chunk_s: float | None


def play_file(path: Path, options: dict[str, Any], loop: bool, rig: Rig) -> None:
    with ExitStack() as stack:
        file = open_file(path, FileOptions(**options))
        if isinstance(file, VoltageFile):
            stack.callback(file.close)
            channels = counted(file.n_channels, "channel")
            say(f"{channels} at {file.sample_rate_hz:g} Hz, {file.duration_s:.1f} s")
        elif rig.protocol != "zmq":
            raise UserError(f"{path} holds spike times, which only --protocol zmq can carry")
        elif moved := [f"{i} is {label!r}" for i, label in enumerate(file.labels) if label != str(i)]:
            say(f"note: the engine and its config number the trains from 0: {listed(moved)}")
        for note in file.notes:
            say(f"note: {note}")
        _play(lambda chunk_s: file_items(file, chunk_s, loop), rig, stop_event(False), say)


def play_simulator(settings: dict[str, Any], duration_s: float, rig: Rig, child: bool) -> None:
    stop = stop_event(child)
    simulator = Simulator(**settings)
    _play(
        lambda chunk_s: simulator.chunks(chunk_s, duration_s), rig, stop, (lambda _: None) if child else say
    )


def _play(
    items: Callable[[float], Iterable[Item]], rig: Rig, stop: threading.Event, report: Callable[[str], None]
) -> None:
    pacer = Pacer(rig.speed)
    sender: AnySender
    if plugin := _PLUGINS.get(rig.protocol):
        sender, chunk_s = plugin(rig.address or plugin.DEFAULT_ADDRESS), plugin.BLOCK_S
    elif rig.protocol == "zmq":
        sender, chunk_s = Sender(rig.address or RIG_ADDRESS, queue_messages=1000, block=True), _CHUNK_S
    else:
        raise UserError(
            f"--protocol {rig.protocol!r} is unknown; {nearest(rig.protocol, ['zmq', *_PLUGINS])}"
        )
    with closing(sender):
        report(f"waiting for an engine to connect to {sender.address}")
        with suppress(KeyboardInterrupt):
            while not (sender.wait_for_engine(0.1) or stop.is_set()):
                pass
            report("playing")
            for item in items(rig.chunk_s or chunk_s):
                due_s = pacer.due_s(item)
                while (early_s := due_s - time.monotonic()) > 0 and not stop.is_set():
                    time.sleep(min(early_s, 0.1))
                if stop.is_set():
                    break
                _send(sender, item)
        if isinstance(sender, Sender):
            sender.end()
    report("done")


def _send(sender: AnySender, item: Item) -> None:
    if isinstance(item, Voltage):
        sender.send_voltage(item.samples, item.sample_rate_hz, item.first_sample, item.uv_per_unit)
    elif isinstance(item, Events):
        sender.send_events(item.time_s, item.line, item.state)
    elif isinstance(item, SpikeBlock) and isinstance(sender, Sender):
        sender.send_spikes(item.time_s, item.train, item.n_trains, item.until_s, item.start_s)
    elif isinstance(item, Break):
        sender.send_break(item.cause)
