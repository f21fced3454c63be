"""Triggers as TTL pulses, through the Open Ephys GUI's Network Events plugin."""

import math
import threading
import time

import zmq

from synchroscope.stream._errors import UserError
from synchroscope.stream._sockets import Socket, connect, open_socket
from synchroscope.stream._wire import Message
from synchroscope.stream.sinks._fresh import FreshTriggers
from synchroscope.stream.sinks._sink import Health

_MAX_LINE = 256
_CONNECT_MS = 500
_IDLE_S = 0.05
_RETRY_S = 0.2
_ASK_AGAIN_S = 1.0
_CLOSE_S = 4.0


class _LinkError(Exception):
    """The plugin cannot be relied on until its lines have been lowered over a new connection."""


class _Link:
    """One connection. It never reconnects and holds nothing for an absent peer, so nothing arrives late."""

    def __init__(self, address: str, old_keys: bool, reply_timeout_s: float) -> None:
        self._keys = ("Channel", "on") if old_keys else ("Line", "State")
        self._reply_timeout_s = reply_timeout_s
        self._socket: Socket = open_socket(zmq.REQ)
        self._socket.immediate = True
        self._socket.reconnect_ivl = -1
        connect(self._socket, address, "ttl.address")

    def require_peer(self, wait_ms: int = 0) -> None:
        if not self._socket.poll(wait_ms, zmq.POLLOUT):
            raise _LinkError(
                "Network Events does not answer; check ttl.address against the port in its panel "
                "(it takes a random one when the ZMQ Interface holds 5556)"
            )

    def ask(self, request: str) -> str:
        try:
            self._socket.send_string(request, zmq.NOBLOCK)
            if self._socket.poll(math.ceil(1000 * self._reply_timeout_s)):
                return self._socket.recv_multipart(zmq.NOBLOCK)[0][:200].decode(errors="replace")
        except zmq.ZMQError:
            raise _LinkError("the connection to Network Events was lost") from None
        raise _LinkError(f"Network Events did not reply to {request!r} within {self._reply_timeout_s} s")

    def set_line(self, line: int, state: int) -> None:
        # The plugin ignores keys that it does not know and still says TTLHandled: only the echo tells.
        setting = f"{self._keys[0]}={line} {self._keys[1]}={state}"
        reply = self.ask(f"TTL {setting}")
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
        raise _LinkError(f"'TTL {setting}' was answered with {reply!r:.60}; {fix}")

    def close(self) -> None:
        self._socket.close()


class TtlSink:
    """Raises a line for `pulse_s` on each trigger. Lines count from 1, as in the GUI.

    `lines` gives rules their own lines; the rest use `line`. `old_keys` is for plugins up to 0.2.0.
    A trigger is dropped and counted if it has waited `max_delay_s`, if its line is still high, or if the
    plugin is away, fails to confirm it, or is not acquiring.
    """

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:5556",
        line: int = 1,
        pulse_s: float = 0.03,
        lines: dict[str, int] | None = None,
        max_delay_s: float = 0.05,
        reply_timeout_s: float = 0.5,
        old_keys: bool = False,
    ) -> None:
        self._line, self._line_of_rule = line, dict(lines or {})
        self._all_lines = sorted({line, *self._line_of_rule.values()})
        if not 1 <= self._all_lines[0] <= self._all_lines[-1] <= _MAX_LINE:
            raise UserError(f"ttl.line and ttl.lines must be from 1 to {_MAX_LINE}, as the GUI shows them")
        for key, value, most in (("pulse_s", pulse_s, 60), ("reply_timeout_s", reply_timeout_s, 60)):
            if not 0 < value <= most:
                raise UserError(f"ttl.{key} is {value}; give more than 0 and at most {most} seconds")
        self._triggers = FreshTriggers(max_delay_s, "ttl.max_delay_s")
        self._address, self._pulse_s = address, pulse_s
        self._link_settings = (address, old_keys, reply_timeout_s)
        self._problem = ""
        self._fall_at: dict[int, float] = {}  # Every line that may be high.
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=(_Link(*self._link_settings),), name="ttl", daemon=True
        )
        self._thread.start()

    def send(self, message: Message) -> None:
        if message.topic == "trigger":
            self._triggers.put(message)

    def health(self) -> Health:
        return Health(self._address, self._problem, self._triggers.dropped)

    def close(self) -> None:
        """Lowers the lines, cutting short a pulse under way."""
        self._closing.set()
        self._thread.join(_CLOSE_S)

    def _run(self, link: _Link) -> None:
        while True:
            last_try = self._closing.is_set()
            try:
                link.require_peer(_CONNECT_MS)
                self._lower_all(link)
                self._serve(link)
                self._lower_all(link)
                return
            except _LinkError as error:
                high = ", ".join(map(str, self._fall_at))
                self._problem = f"{error}. Line {high} may be high" if high else str(error)
            finally:
                link.close()
                self._triggers.discard()
            if last_try or (self._closing.wait(_RETRY_S) and not self._fall_at):
                self._triggers.discard()
                return
            link = _Link(*self._link_settings)

    def _lower_all(self, link: _Link) -> None:
        for line in self._all_lines:
            link.set_line(line, 0)
            self._fall_at.pop(line, None)

    def _serve(self, link: _Link) -> None:
        # The GUI records each request as a message, so it is only polled while it is not acquiring.
        ask_at, n_unchecked = 0.0, 0
        while True:
            closing = self._closing.is_set()
            now = time.perf_counter()
            line = min(self._fall_at, key=self._fall_at.__getitem__, default=None)
            wait_s = _IDLE_S if line is None else min(_IDLE_S, self._fall_at[line] - now)
            if line is not None and wait_s <= 0:
                link.set_line(line, 0)
                del self._fall_at[line]
            elif trigger := self._triggers.take(0.0 if closing or (now >= ask_at and not line) else wait_s):
                if self._rise(link, self._line_of_rule.get(trigger.header["name"], self._line)):
                    ask_at, n_unchecked = 0.0, n_unchecked + 1
            elif closing:
                return
            elif now >= ask_at and line is None:
                ask_at = math.inf if self._is_acquiring(link, n_unchecked) else now + _ASK_AGAIN_S
                n_unchecked = 0
            else:
                link.require_peer()

    def _rise(self, link: _Link, line: int) -> bool:
        if line in self._fall_at:
            self._triggers.give_up()
            return False
        self._fall_at[line] = math.inf
        try:
            link.set_line(line, 1)
        except _LinkError:
            self._triggers.give_up()
            raise
        self._fall_at[line] = time.perf_counter() + self._pulse_s
        return True

    def _is_acquiring(self, link: _Link, n_pulses: int) -> bool:
        """The plugin confirms a pulse even when it throws it away."""
        if link.ask("IsAcquiring") != "0":
            self._problem = ""
            return True
        self._problem = "the GUI is not acquiring, and ignores TTL commands until it is"
        for _ in range(n_pulses):
            self._triggers.give_up()
        return False
