"""The connection to the command port of Intan's RHX."""

import re
import socket
import threading
import time
from collections.abc import Callable, Sequence
from typing import ClassVar

from synchroscope.stream._wire.tcp import RigError, cause_of, open_connection

INTAN_ADDRESS = "127.0.0.1:5000"
PORTS = "ABCDEFGH"

_TIMEOUT_S = 2.0
_MAX_REPLY_BYTES = 2**20
_COMMANDS_A_WRITE = 16  # RHX fails on a command that is split between two of its reads.
# Replies have no terminator and a success has no reply, so each write ends with a question of known answer.
_LAST_QUESTION = "get type;"
_LAST_ANSWER = re.compile(rb"Return: Type Controller(RecordUSB2|RecordUSB3|StimRecord)", re.IGNORECASE)


class BusyError(RigError):
    """The request was not sent in time, and never will be."""


class IntanLink:
    """RHX takes one client, and has to be told to listen again once that has left.

    So a source and an output share one link, from any thread, and a slow answer does not end it.
    """

    _shared: ClassVar[dict[tuple[str, int], "IntanLink"]] = {}
    _shared_lock = threading.Lock()

    def __init__(self, host: str, port: int) -> None:
        self.host, self._port = host, port
        self.controller = ""
        """RecordUSB2, RecordUSB3 or StimRecord, in lower case, once anything has been answered."""
        self._name = f"RHX at {host}:{port}"
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None
        self._received = b""
        self._is_owed_an_answer = False
        self._n_users = 0

    @classmethod
    def acquire(cls, host: str, port: int) -> "IntanLink":
        """It connects when it is first asked something. `release` it once."""
        host = "127.0.0.1" if host == "localhost" else host
        with cls._shared_lock:
            link = cls._shared.setdefault((host, port), cls(host, port))
            link._n_users += 1
        return link

    def release(self) -> None:
        with self._shared_lock:
            self._n_users -= 1
            if not self._n_users:
                del self._shared[self.host, self._port]
                self._hang_up()

    def ask(self, commands: Sequence[str]) -> str:
        """All that RHX says to these commands."""
        starts = range(0, len(commands) or 1, _COMMANDS_A_WRITE)
        return "".join(self._exchange(commands[i : i + _COMMANDS_A_WRITE], None) for i in starts)

    def ask_by(self, commands: Sequence[str], deadline_s: float, check: Callable[[], None]) -> str:
        """As `ask`, in one write that leaves before `deadline_s` on `time.perf_counter`, or not at all.

        `check` is called once the link is free, and may raise to prevent the write.
        """
        return self._exchange(commands, deadline_s, check)

    def get(self, name: str) -> str | None:
        """None if RHX does not know the name."""
        reply = re.fullmatch(r"Return: \S+ (.*)", self.ask([f"get {name}"]).strip())
        return reply[1] if reply else None

    def get_each(self, names: Sequence[str]) -> list[str]:
        """The values in lower case. Fewer come back if RHX does not know a name."""
        text = self.ask([f"get {name}" for name in names])
        return [value.lower() for value in re.findall(r"Return: \S+ (\S+?)(?=Return: |Unrecog|\s|$)", text)]

    def run(self, commands: Sequence[str]) -> None:
        if complaint := self.ask(commands).strip():
            raise RigError(f"{self._name} answered {commands[0]!r} with {complaint!r:.120}")

    def amplifier_channels(self) -> list[str]:
        """Such as A-000, in the order of the data."""
        counts = {port: self.get(f"{port.lower()}.numberamplifierchannels") or "" for port in PORTS}
        return [
            f"{port}-{number:03d}"
            for port, count in counts.items()
            for number in range(int(count) if re.fullmatch(r"[0-9]{1,3}", count) else 0)
        ]

    def _exchange(
        self, commands: Sequence[str], deadline_s: float | None, check: Callable[[], None] = lambda: None
    ) -> str:
        wait_s = -1.0 if deadline_s is None else max(0.0, deadline_s - time.perf_counter())
        if not self._lock.acquire(timeout=min(wait_s, threading.TIMEOUT_MAX)):
            raise BusyError(f"{self._name} was busy with another question")
        try:
            if deadline_s is not None and (self._is_owed_an_answer or not self._socket):
                raise BusyError(f"{self._name} has not answered the last question")
            connection = self._socket = self._socket or self._connect()
            if self._is_owed_an_answer:
                self._answer(connection)
            check()
            connection.sendall("".join([*(f"{command};" for command in commands), _LAST_QUESTION]).encode())
            self._is_owed_an_answer = True
            return self._answer(connection)
        except TimeoutError:
            raise RigError(f"{self._name} does not answer; check that this is its command port") from None
        except OSError as error:
            self._hang_up()
            raise RigError(f"the connection to {self._name} was lost ({cause_of(error)})") from None
        finally:
            self._lock.release()

    def _connect(self) -> socket.socket:
        try:
            return open_connection(self.host, self._port, _TIMEOUT_S)
        except OSError as error:
            raise RigError(
                f"{self._name} cannot be reached ({cause_of(error)}); press Connect under Commands in its "
                "Network > Remote TCP Control, which it needs again after each client"
            ) from None

    def _answer(self, connection: socket.socket) -> str:
        while not (end := _LAST_ANSWER.search(self._received)):
            if not (more := connection.recv(65_536)) or len(self._received) > _MAX_REPLY_BYTES:
                raise ConnectionError("it hung up, or is no command port")
            self._received += more
        text, self._received = self._received[: end.start()], self._received[end.end() :]
        self.controller, self._is_owed_an_answer = end[1].decode().lower(), False
        return text.decode(errors="replace")

    def _hang_up(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._received, self._is_owed_an_answer = None, b"", False
