"""The `intan` source: Intan's RHX, through its TCP interface. Only its TCP outputs are changed."""

import itertools
import re
import socket
from contextlib import ExitStack
from typing import Literal

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Notice
from synchroscope.stream._core.limits import MAX_RATE_HZ
from synchroscope.stream._wire.intan import INTAN_ADDRESS, IntanLink
from synchroscope.stream._wire.tcp import RigError, cause_of, open_connection, split_address
from synchroscope.stream.sources._channels import chosen_channels
from synchroscope.stream.sources._intan_data import BLOCK_SAMPLES, LayoutError, SocketReader, TcpOutputs
from synchroscope.stream.sources._threaded import ThreadedSource

_NAME = re.compile(r"[A-H]-[0-9]{3}", re.IGNORECASE)
_CONNECT_S = 2.0
_WATCH_S = 0.25
_SWITCHES_A_TURN = 16
_EASY_SAMPLES_PER_S = 16 * 30_000


class IntanSource(ThreadedSource):
    """Wide-band voltage or, for many channels, RHX's own spikes; and the digital inputs as TTL lines.

    It never starts or stops acquisition. `channels` are names such as A-000, or numbers from 0.
    """

    def __init__(
        self,
        address: str = INTAN_ADDRESS,
        data: Literal["voltage", "spikes"] = "voltage",
        channels: list[int | str] | None = None,
    ) -> None:
        super().__init__(f"intan {address}")
        self._place, self._wanted = split_address(address, "source.address"), _wanted_channels(channels)
        self._sends_spikes = data == "spikes"
        self._link: IntanLink | None = None
        self._outputs: TcpOutputs | None = None
        self._reader: SocketReader | None = None

    def diagnosis(self) -> list[str]:
        lines = list(self._findings)
        if self._reader and self._reader.spikes:
            lines.append(f"{self._reader.spikes.n_artifacts} likely artifacts among the spikes were left out")
        if self._link and self._link.controller:
            lines.append("this check has used up RHX's connection; press Connect there again before `run`")
        return lines

    def close(self) -> None:
        super().close()
        if link := self._link:
            self._link = None
            link.release()

    def _stream(self) -> None:
        link = self._link = self._link or IntanLink.acquire(*self._place)
        ports = [_DataPort(link, kind) for kind in ("waveform", "spike")[: 1 + self._sends_spikes]]
        outputs = _choose_outputs(link, self._wanted, self._sends_spikes)
        self._describe(link, outputs)
        with ExitStack() as opened:
            # The spike socket first, so that the clock never covers a time whose spikes were not sent.
            sockets = [opened.enter_context(port.open()) for port in reversed(ports)][::-1]
            next_sample = self._reader.waveforms.next_sample if self._reader else None
            reader = self._reader = SocketReader(outputs, sockets, next_sample, self._put)
            try:
                self._watch(link, outputs, reader)
            except LayoutError:
                reader.stop()
                self._put([Break("RHX sent other channels for a moment", changes_channels=True)])
                raise
            finally:
                reader.stop()

    def _describe(self, link: IntanLink, outputs: TcpOutputs) -> None:
        old, self._outputs = self._outputs, outputs
        if old and (old.names, old.rate_hz) != (outputs.names, outputs.rate_hz):
            self._put([Break("RHX now has other channels", changes_channels=old.names != outputs.names)])
        write_ms = 1000 * outputs.blocks_per_write * BLOCK_SAMPLES / outputs.rate_hz
        self._findings = [
            f"RHX {link.get('version')} with a {link.controller} controller; {len(outputs.names)} channels, "
            f"{outputs.names[0]} to {outputs.names[-1]}; it writes every {write_ms:.1f} ms"
        ]
        if outputs.blocks_per_write > 1:
            text = f"RHX writes only every {write_ms:.0f} ms, which delays triggers"
            self._put([Notice(f"{text}; stop it for a second, and the engine will shorten that")])
        if not old and len(outputs.wide_band) * outputs.rate_hz > _EASY_SAMPLES_PER_S:
            text = f"RHX may fall behind with the voltage of {len(outputs.wide_band)} channels"
            self._put([Notice(f'{text}; watch its buffer, and list fewer or set source.data = "spikes"')])

    def _watch(self, link: IntanLink, outputs: TcpOutputs, reader: SocketReader) -> None:
        """Returns when the outputs should be set up anew. Data flows on while the commands fail."""
        switches = itertools.cycle(outputs.switches)
        has_run = outputs.was_running
        while not (reader.ended.wait(_WATCH_S) or self._closing.is_set()):
            # One channel swapped for another leaves no trace in the data.
            asked = list(itertools.islice(switches, min(_SWITCHES_A_TURN, len(outputs.switches))))
            try:
                states, runs = link.get_each(asked), _is_running(link)
            except RigError as error:
                self._report(str(error))
                continue
            if states != ["true"] * len(asked):
                raise LayoutError
            self._report("" if runs else "RHX is not running; press Run or Record there")
            if has_run and not runs and outputs.blocks_per_write > 1:
                return
            has_run |= runs
        if reader.error:
            raise reader.error


def _wanted_channels(listed: list[int | str] | None) -> list[int | str] | None:
    """Names such as A-000, or else numbers that count through the ports from 0."""
    if not listed or not any(_NAME.fullmatch(str(entry)) for entry in listed):
        numbers = chosen_channels(listed)
        return None if numbers is None else list(numbers)
    names: list[int | str] = [str(entry).upper() for entry in listed]
    if len(set(names)) < len(names) or not all(_NAME.fullmatch(str(name)) for name in names):
        raise UserError('source.channels must list different names such as "A-000", or else only numbers')
    return names


class _DataPort:
    """The waveform or the spike socket, whose commands were renamed in 3.5."""

    def __init__(self, link: IntanLink, kind: str) -> None:
        self._link, self._kind = link, kind
        old, new = f"tcp{kind}dataoutput", f"tcp{kind}datasocket"
        if (status := link.get(f"{new}.status")) is not None:
            self._listen, self._port = f"set {new}.status pending", f"{new}.port"
        elif (status := link.get(f"{old}connectionstatus")) is not None:
            self._listen, self._port = f"execute connect{old}", f"{old}port"
        else:
            raise RigError(f"this RHX does not name its {kind} socket as 3.4 or 3.5 do; use one of those")
        if status.lower() == "connected":
            raise RigError(f"another program reads the {kind} socket of RHX, which takes one; close that")
        self._is_listening = status.lower() == "pending"

    def open(self) -> socket.socket:
        if not self._is_listening:
            self._link.run([self._listen])
        port = _number(self._link, self._port)
        try:
            return open_connection(self._link.host, port, _CONNECT_S)
        except (OSError, OverflowError) as error:
            cause = cause_of(error) if isinstance(error, OSError) else error
            raise RigError(
                f"the {self._kind} socket of RHX, port {port}, cannot be reached ({cause}); check its host "
                "under Data Output in Network > Remote TCP Control"
            ) from None


def _is_running(link: IntanLink) -> bool:
    return (link.get("runmode") or "").lower() != "stop"


def _choose_outputs(link: IntanLink, wanted: list[int | str] | None, sends_spikes: bool) -> TcpOutputs:
    rate_hz = _number(link, "sampleratehertz")
    present = link.amplifier_channels()
    if not present or not 1 <= rate_hz <= MAX_RATE_HZ:
        raise RigError("RHX has no amplifier channels; plug in a headstage and rescan the ports")
    known: dict[int | str, str] = {key: name for i, name in enumerate(present) for key in (i, name)}
    if absent := [entry for entry in wanted or () if entry not in known]:
        raise RigError(
            f"source.channels lists {absent[0]}, and RHX has {len(present)} channels, "
            f"{present[0]} to {present[-1]}"
        )
    names = tuple(present if wanted is None else (known[entry] for entry in wanted))
    # Nothing in the data describes its layout, so no other output may be on.
    link.run(["execute clearalldataoutputs"])
    # The word holds every input, whichever is enabled.
    digital = f"digital-in-0{int(link.controller != 'recordusb2')}.tcpdataoutputenabled"
    has_digital_word = not link.ask([f"set {digital} true"]).strip()
    # Nothing marks progress on the spike socket, so the waveform socket must carry something.
    wide_band = list(names[: not has_digital_word]) if sends_spikes else sorted(names)
    switches = [f"{name.lower()}.tcpdataoutputenabled" for name in wide_band]
    switches += [f"{name.lower()}.tcpdataoutputenabledspike" for name in names if sends_spikes]
    link.run([f"set {switch} true" for switch in switches])
    if not (was_running := _is_running(link)):
        link.ask(["set tcpnumberdatablocksperwrite 1"])  # Refused, harmlessly, if a run has just begun.
    return TcpOutputs(
        10_000 / 3 if rate_hz == 3333 else float(rate_hz),
        names,
        wide_band,
        has_digital_word,
        _number(link, "tcpnumberdatablocksperwrite", default=10),
        was_running,
        switches + [digital] * has_digital_word,
    )


def _number(link: IntanLink, name: str, default: int | None = None) -> int:
    if number := re.fullmatch(r"([0-9]{1,9})(\.[0-9]*)?", link.get(name) or ""):
        return int(number[1])
    if default is None:
        raise RigError(f"RHX does not state its {name}; use version 3.4 or 3.5")
    return default
