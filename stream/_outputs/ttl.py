"""Triggers as TTL pulses, through the Open Ephys GUI's Network Events plugin."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import zmq

from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.base import (
    Attempt,
    DeliveryError,
    LinkError,
    NoAnswerError,
    Permit,
    Receipt,
    check_seconds,
    ends_connection,
)
from synchroscope.stream._outputs.pulses import PulsedOutput
from synchroscope.stream._wire.sockets import (
    Socket,
    connect,
    host_of,
    is_loopback,
    open_socket,
    sockets_unconnected,
)

_MAX_LINE = 256
_CONNECT_MS = 500
_IDLE_S = 0.05
_ASK_AGAIN_S = 0.25
_NOT_ACQUIRING = "the GUI is not acquiring, and ignores TTL commands until it is"
# The ports that each of the GUI's plugins takes, counted from its data port.
_PLUGINS = {"open-ephys": ("the ZMQ Interface", (0, 1)), "falcon": ("Falcon Output", (0,))}


class TtlOutput(PulsedOutput):
    """Lines count from 1, as in the GUI. `lines` gives rules or wells their own; other rules use `line`.

    `old_keys` is for plugins up to 0.2.0.
    """

    takes_many = True
    _socket: Socket

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:5556",
        line: int = 1,
        pulse_s: float = 0.03,
        lines: dict[str, int | dict[str, int]] | None = None,
        max_delay_s: float = 0.05,
        reply_timeout_s: float = 0.5,
        old_keys: bool = False,
    ) -> None:
        super().__init__("ttl", line, lines, pulse_s, range(1, _MAX_LINE + 1))
        with sockets_unconnected(), open_socket(zmq.REQ) as socket:
            connect(socket, address, "ttl.address")
        self.target = address
        self.max_delay_s = check_seconds(max_delay_s, "ttl.max_delay_s")
        self._reply_timeout_s = check_seconds(reply_timeout_s, "ttl.reply_timeout_s", 60)
        self._keys = ("Channel", "on") if old_keys else ("Line", "State")
        self._ask_at_s = 0.0

    def warnings(self, source: Mapping[str, Any], blanking: BlankingSettings) -> list[str]:
        return [
            *_port_warnings(self.target, source),
            *_blanking_warnings(sorted(self.routes.all), blanking),
            *super().warnings(source, blanking),
        ]

    def deliver_all(self, permits: list[Permit]) -> list[Attempt]:
        """The plugin confirms a command even when it throws it away, so it is asked whether it acquires."""
        attempts = super().deliver_all(permits)
        if any(map(ends_connection, attempts)) or not any(isinstance(own, Receipt) for own in attempts):
            return attempts
        self._ask_at_s = 0.0
        with suppress(LinkError):  # The rise was confirmed. Lowering the line will report the fault.
            if self._ask("IsAcquiring") == "0":
                self.problem = _NOT_ACQUIRING
                return [DeliveryError(self.problem) if isinstance(own, Receipt) else own for own in attempts]
        return attempts

    def disconnect(self) -> None:
        self._socket.close()

    def _open(self) -> None:
        # It never reconnects and holds nothing for an absent peer, so nothing arrives late.
        self._socket = open_socket(zmq.REQ)
        self._socket.immediate = True
        self._socket.reconnect_ivl = -1
        connect(self._socket, self.target, "ttl.address")
        self._ask_at_s = 0.0
        self._require_peer(_CONNECT_MS)

    def _idle(self) -> float:
        # The GUI records each request as a message, so it is only polled while it is not acquiring.
        if time.perf_counter() < self._ask_at_s:
            self._require_peer(0)
        elif self._ask("IsAcquiring") == "0":
            self.problem, self._ask_at_s = _NOT_ACQUIRING, time.perf_counter() + _ASK_AGAIN_S
        else:
            if self.problem:  # A rise from just before the stop comes out now, and its fall was ignored.
                self._lower_all()
            self.problem, self._ask_at_s = "", math.inf
        return _IDLE_S

    def _require_peer(self, wait_ms: int) -> None:
        if not self._socket.poll(wait_ms, zmq.POLLOUT):
            raise LinkError(
                "Network Events does not answer; check ttl.address against the port in its panel "
                "(it takes a random one when the ZMQ Interface holds 5556)"
            )

    def _ask(self, request: str) -> str:
        try:
            self._socket.send_string(request, zmq.NOBLOCK)
        except zmq.ZMQError:
            raise LinkError("the connection to Network Events was lost") from None
        if not self._socket.poll(math.ceil(1000 * self._reply_timeout_s)):
            raise NoAnswerError(
                f"Network Events did not reply to {request!r} within {self._reply_timeout_s} s"
            )
        return self._socket.recv_multipart(zmq.NOBLOCK)[0][:200].decode(errors="replace")

    def _set_line(self, line: int, state: int) -> None:
        # The plugin ignores keys that it does not know and still says TTLHandled: only the echo tells.
        setting = f"{self._keys[0]}={line} {self._keys[1]}={state}"
        reply = self._ask(f"TTL {setting}")
        if reply == f"TTLHandled: {setting}":
            return
        if reply == "InvalidChannel":
            fix = "choose a line that the plugin has"
        elif reply.startswith("TTLHandled") and self._keys[0] not in reply:
            fix = f"set ttl.old_keys = {'true' if 'Channel' in reply else 'false'}"
        elif reply.startswith("JSON"):
            fix = "that is the ZMQ Interface's heartbeat port; change ttl.address"
        else:
            fix = "check that ttl.address is the Network Events port"
        raise LinkError(f"'TTL {setting}' was answered with {reply!r:.60}; {fix}")


def _place(address: str) -> tuple[str, int] | None:
    port = address.rpartition(":")[2]
    if not (address.startswith("tcp://") and port.isdecimal()):
        return None
    return "" if is_loopback(address) else host_of(address), int(port)


def _port_warnings(address: str, source: Mapping[str, Any]) -> list[str]:
    if source.get("kind") not in _PLUGINS:
        return []
    plugin, steps = _PLUGINS[source["kind"]]
    own, theirs = _place(address), _place(source.get("address", ""))
    if own is None or theirs is None or own[0] != theirs[0] or own[1] - theirs[1] not in steps:
        return []
    return [
        f"ttl.address has port {own[1]}, which {plugin} holds (source.address), so no trigger would "
        f"arrive; give Network Events another port in its panel and here, such as {theirs[1] + 10}"
    ]


def _blanking_warnings(lines: list[int], blanking: BlankingSettings) -> list[str]:
    """`lines` count from 1, and those of `blanking` from 0."""
    if not blanking.after_ttl_s:
        return []
    warnings, blanked = [], blanking.ttl_lines
    if blanking.wells is not None:
        blanked = (*(blanked or ()), *(line for own in blanking.wells.values() for line in own))
    if driven := [line for line in lines if blanked is None or line - 1 in blanked]:
        warnings.append(
            f"blanking.after_ttl_s follows line {listed(driven)} of the GUI, which [ttl] drives. Network "
            "Events stamps that edge up to a block (23 ms by default) before the stimulus, so evoked spikes "
            "can pass; wire the pulse back to a digital input, and list only that in blanking.ttl_lines"
        )
    if same := [line for line in lines if blanked and line in blanked and line - 1 not in blanked]:
        warnings.append(
            f"ttl.line counts from 1 and blanking.ttl_lines from 0, so their {same[0]} are different lines: "
            f"blanking follows line {same[0] + 1} of the GUI; check that the pulse is wired back to that one"
        )
    return warnings
