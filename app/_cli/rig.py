"""`play` and `simulate`: standing in for a rig."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from synchroscope._cli.children import stop_event
from synchroscope._cli.terminal import counted, say
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.items import Artifact, Break, Events, Item, Probe, Signal, SpikeBlock, Voltage
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream.client import RIG_ADDRESS, Sender, Subscriber
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile
from synchroscope.stream.sources._played.plate_run import open_played
from synchroscope.stream.sources._played.playback import Edges, Pacer, file_items, spike_edges
from synchroscope.stream.sources._played.simulator import Simulator
from synchroscope.stream.sources._stand_ins.intan import IntanStandIn
from synchroscope.stream.sources._stand_ins.open_ephys import FalconSender, OpenEphysSender
from synchroscope.stream.sources._stand_ins.spikeglx import SpikeGlxStandIn


class _WireSender:
    """Sends items in our own wire format, which alone carries spikes, signals and the stream's end."""

    DEFAULT_ADDRESS = RIG_ADDRESS
    BLOCK_S = 0.005

    def __init__(self, address: str) -> None:
        self._sender = Sender(address, queue_messages=1000, block=True)
        self.address, self.wait_for_engine = self._sender.address, self._sender.wait_for_engine

    def send(self, item: Item) -> None:
        sender = self._sender
        if isinstance(item, Voltage):
            form = item.sample_rate_hz, item.first_sample, item.uv_per_unit
            sender.send_voltage(item.samples, *form, channel_names=item.channel_names)
        elif isinstance(item, Probe):
            sender.send_probe(item.positions_um, item.shanks, item.adc_groups)
        elif isinstance(item, Events):
            sender.send_events(item.time_s, item.line, item.state)
        elif isinstance(item, Signal):
            sender.send_signal(item.name, item.time_s, item.value)
        elif isinstance(item, SpikeBlock):
            labels = item.trains.labels if item.trains else None
            sender.send_spikes(
                item.time_s, item.train, item.n_trains, item.until_s, item.start_s, train_labels=labels
            )
        elif isinstance(item, Artifact):
            sender._send_flag(item)
        elif isinstance(item, Break):
            sender.send_break(item.cause)

    def close(self) -> None:
        with closing(self._sender):
            self._sender.end()


_STAND_INS: dict[str, type[_WireSender | OpenEphysSender | FalconSender | SpikeGlxStandIn | IntanStandIn]] = {
    "zmq": _WireSender,
    "open-ephys": OpenEphysSender,
    "falcon": FalconSender,
    "spikeglx": SpikeGlxStandIn,
    "intan": IntanStandIn,
}


class RigOptions(NamedTuple):
    protocol: str
    address: str | None
    speed: float
    chunk_s: float | None


def play_file(path: Path, options: dict[str, Any], loop: bool, edges: Edges, rig: RigOptions) -> None:
    with ExitStack() as stack:
        file, flagged = open_played(path, FileOptions(**options))
        if isinstance(file, VoltageFile):
            stack.callback(file.close)
            if edges != (None, None):
                raise UserError(f"{path} holds voltage, which is played whole; leave out --start and --end")
            channels = counted(file.n_channels, "channel")
            say(f"{channels} at {file.sample_rate_hz:g} Hz, {file.duration_s:.1f} s")
        elif rig.protocol != "zmq":
            raise UserError(f"{path} holds spike times, which only --protocol zmq can carry")
        else:
            _describe_spikes(file, edges)
        for note in file.notes:
            say(f"note: {note}")
        _play(lambda chunk_s: file_items(file, chunk_s, loop, edges, flagged), rig, stop_event(False), say)


def _describe_spikes(file: SpikeFile, edges: Edges) -> None:
    start_s, end_s = spike_edges(file, *edges)
    if len(file.time_s) > 1 and file.extent.starts_late(start_s, end_s):
        first_s = math.floor(file.extent.first_s)
        say(f"note: {first_s - start_s:.0f} s pass before the first spike; --start {first_s} skips them")
    if file.plate and len(wells := file.plate.wells) > 1:
        say(f"note: it holds {len(wells)} wells, which an engine pools unless its config has [plate]")
    if moved := [f"{i} is {label!r}" for i, label in enumerate(file.labels) if label != str(i)]:
        say(f"note: the engine and its config number the trains from 0: {listed(moved)}")
        say('note: `analyze` goes by names that are numbers; "unit:NAME" in a subset suits both')


def play_simulator(
    settings: dict[str, Any], duration_s: float, rig: RigOptions, child: bool, engine: str | None
) -> None:
    stop = stop_event(child)
    simulator = Simulator(**settings)
    with ExitStack() as stack:
        triggers = stack.enter_context(Subscriber(engine, "trigger")) if engine else None

        def items(chunk_s: float) -> Iterator[Item]:
            for item in simulator.items(chunk_s, duration_s):
                yield item
                while triggers and (trigger := triggers.receive(0)):
                    header = TriggerHeader.of(trigger)
                    simulator.stimulate(header.decided_s, header.well)

        _play(items, rig, stop, (lambda _: None) if child else say)


def _play(
    items: Callable[[float], Iterable[Item]],
    rig: RigOptions,
    stop: threading.Event,
    report: Callable[[str], None],
) -> None:
    pacer = Pacer(rig.speed)
    if not (kind := _STAND_INS.get(rig.protocol)):
        raise UserError(f"--protocol {rig.protocol!r} is unknown; {nearest(rig.protocol, _STAND_INS)}")
    with closing(kind(rig.address or kind.DEFAULT_ADDRESS)) as sender, suppress(KeyboardInterrupt):
        report(f"waiting for an engine to connect to {sender.address}")
        while not (sender.wait_for_engine(0.1) or stop.is_set()):
            pass
        report("playing")
        for item in items(rig.chunk_s or kind.BLOCK_S):
            due_s = pacer.due_s(item)
            while (early_s := due_s - time.perf_counter()) > 0 and not stop.is_set():
                time.sleep(min(early_s, 0.1))
            if stop.is_set():
                break
            sender.send(item)
    report("done")
