"""Triggers as a few bytes on a serial line, and what every output on a serial port shares."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.base import (
    DeliveryError,
    LinkError,
    NoAnswerError,
    Permit,
    Receipt,
    check_seconds,
)
from synchroscope.stream._outputs.routes import RoutedOutput, Routes
from synchroscope.stream._wire.messages import TriggerHeader

_WATCH_S = 0.2
_POLL_S = 0.0002
_BITS_A_BYTE = 10
_USB_S = 0.005
_MAX_BYTES = 64


class SerialPortOutput(RoutedOutput):
    """Opens the port once, since opening resets many boards. DTR and RTS are never used as signals."""

    def __init__(self, table: str, port: str, baud: int, max_delay_s: float) -> None:
        if not (port.strip() and port.isprintable()):
            raise UserError(f'{table}.port must name a serial port, such as "COM3" or "/dev/ttyACM0"')
        if not 50 <= baud <= 12_000_000:
            raise UserError(f"{table}.baud is {baud}; give the board's rate, such as 115200")
        self.target = port
        self.max_delay_s = check_seconds(max_delay_s, f"{table}.max_delay_s")
        self._table, self._baud = table, baud
        self._port: Any = None

    def connect(self) -> None:
        import serial

        try:
            self._port = serial.Serial(self.target, self._baud, timeout=0, write_timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            raise LinkError(
                f"{self.target} cannot be opened ({error}); check {self._table}.port, and close any other "
                "program that has it, such as a serial monitor"
            ) from None

    def tend(self) -> float:
        self._discard_input()  # Also shows an unplugged board.
        return _WATCH_S

    def disconnect(self) -> None:
        if port := self._port:
            self._port = None
            with contextlib.suppress(Exception):
                port.close()

    @contextlib.contextmanager
    def _in_use(self, failure: type[LinkError] = LinkError) -> Iterator[Any]:
        try:
            yield self._port
        except DeliveryError:
            raise
        except Exception as error:  # pyserial lets through termios.error, which is no OSError.
            with contextlib.suppress(Exception):
                self._port.reset_output_buffer()
            raise failure(f"{self.target} does not take data ({error}); check the board and cable") from None

    def _discard_input(self) -> None:
        with self._in_use() as port:
            port.read(port.in_waiting)

    def _write(self, data: bytes, is_wanted: Callable[[], bool]) -> float:
        """Returns when it had left. What has not left is taken back once it is no longer wanted."""
        n_taken = n_left = 0
        overdue_at_s = (
            -math.inf
        )  # Bytes that the system has taken are given the time that a sound line needs.
        try:
            with self._in_use() as port:
                while True:
                    if n_taken < len(data) and (n_more := _offer(port, data[n_taken:])):
                        n_left = n_taken = n_taken + n_more  # Until the port says otherwise.
                        overdue_at_s = time.perf_counter() + _BITS_A_BYTE * n_taken / self._baud + _USB_S
                    if (n_left := n_taken - port.out_waiting) >= len(data):
                        return time.perf_counter()
                    time.sleep(_POLL_S)
                    if time.perf_counter() > overdue_at_s and not is_wanted():
                        n_left = n_taken - port.out_waiting
                        raise TimeoutError(f"{max(0, n_left)} of {len(data)} bytes left")
        except LinkError as error:
            raise (NoAnswerError(str(error)) if n_left > 0 else LinkError(f"not sent: {error}")) from None

    def _read_until(self, is_whole: Callable[[bytes], bool], timeout_s: float) -> bytes:
        """What has come by the time that `is_whole` accepts it, or by the timeout."""
        received, until_s = b"", time.perf_counter() + timeout_s
        with self._in_use(NoAnswerError) as port:
            while not is_whole(received) and time.perf_counter() < until_s:
                # Polled, since changing the port's timeout would configure it anew.
                if more := port.read(port.in_waiting):
                    received = received[-4096:] + more
                else:
                    time.sleep(_POLL_S)
        return received


class SerialOutput(SerialPortOutput):
    """Writes `send`, or the rule's or well's entry in `sends`. The board confirms it by answering `reply`.

    The board times its own pulse. Nothing is written for `boot_s` after the port opens, while it restarts.
    """

    routes_key = "sends"

    def __init__(
        self,
        port: str,
        send: str = "T",
        sends: dict[str, str | dict[str, str]] | None = None,
        reply: str | None = None,
        baud: int = 115_200,
        boot_s: float = 3.0,
        max_delay_s: float = 0.05,
        reply_timeout_s: float = 0.5,
    ) -> None:
        super().__init__("serial", port, baud, max_delay_s)
        if not 0 <= boot_s <= 60:
            raise UserError(f"serial.boot_s is {boot_s}; give 0 to 60 seconds")
        self.routes = Routes(send, sends, lambda text: _bytes(text, "serial.send and serial.sends"))
        self._reply = b"" if reply is None else _bytes(reply, "serial.reply")
        self._reply_timeout_s = check_seconds(reply_timeout_s, "serial.reply_timeout_s", 60)
        self.start_s = boot_s

    def warnings(self, source: Mapping[str, Any], blanking: BlankingSettings) -> list[str]:
        """With many wells, "1" and "10" come naturally."""
        return [
            f"serial.sends has {long.decode('latin-1')!r}, which begins with {short.decode('latin-1')!r}, so "
            'the board may take one for the other; end each with "\\n", or make all equally long'
            for short, long in pairwise(sorted(self.routes.all))
            if long.startswith(short)
        ][:1]

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        self._discard_input()
        sent_s = self._write(self.routes.of(trigger.name, trigger.well), lambda: not permit.refusal)
        if not self._reply:
            return Receipt(False, sent_s)
        answer = self._read_until(lambda received: self._reply in received, self._reply_timeout_s)
        if self._reply in answer:
            self.problem = ""
            return Receipt(True, time.perf_counter())
        self.problem = f"the board answered {answer!r:.40}, and serial.reply is {self._reply!r}"
        return Receipt(False, sent_s, self.problem)


def _offer(port: Any, data: bytes) -> int:
    """How many bytes the system takes without waiting. On POSIX, pyserial's own write spins until it does."""
    if os.name != "posix":
        return int(port.write(data))
    try:
        return os.write(port.fileno(), data)
    except BlockingIOError:
        return 0


def _bytes(text: str, setting: str) -> bytes:
    if not 0 < len(text) <= _MAX_BYTES or max(map(ord, text)) > 255:
        raise UserError(
            f'{setting} must be 1 to {_MAX_BYTES} bytes: plain text, or "\\u0001" to "\\u00ff" for others'
        )
    return text.encode("latin-1")
