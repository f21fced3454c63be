"""What the stand-ins for rigs with a TCP server share."""

import contextlib
import select
import socket
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire.tcp import listen

PATIENCE_S = 10.0
_ACCEPT_S = 0.05


class TcpStandIn:
    """Serves each client of the command port on a thread. `_changed` guards all that the threads share."""

    def __init__(self, address: str) -> None:
        self._listener = listen(address, "--address")
        self._host, port = self._listener.getsockname()[:2]
        self.address = f"[{self._host}]:{port}" if ":" in self._host else f"{self._host}:{port}"
        self._changed = threading.Condition()
        self._clients: list[socket.socket] = []
        self._is_closed = False
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _serve(self, client: socket.socket) -> None:
        raise NotImplementedError

    def wait_for_engine(self, timeout_s: float) -> bool:
        return self._wait_for(lambda: self._clients, timeout_s)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join()
        self._listener.close()
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
        self._wait_for(lambda: not self._clients, 1.0)

    def _wait_for(self, condition: Callable[[], object], timeout_s: float = PATIENCE_S) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(condition, timeout_s))

    def _accept(self) -> None:
        while not self._is_closed:
            if select.select([self._listener], [], [], _ACCEPT_S)[0]:
                client = self._listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with self._changed:
                    self._clients.append(client)
                    self._changed.notify_all()
                threading.Thread(target=self._attend, args=(client,), daemon=True).start()

    def _attend(self, client: socket.socket) -> None:
        with client, contextlib.suppress(OSError):
            self._serve(client)
        with self._changed:
            self._clients.remove(client)
            self._changed.notify_all()


def counts(chunk: NDArray[Any], uv_per_unit: float, uv_per_count: float) -> NDArray[np.int16]:
    """As an amplifier would digitize it: clipped, and with an unsigned zero in the middle."""
    if chunk.dtype == np.int16 and uv_per_unit == uv_per_count:
        return chunk
    values = chunk.astype(np.float32) - (32_768 if chunk.dtype == np.uint16 else 0)
    scaled = np.nan_to_num(values * np.float32(uv_per_unit / uv_per_count))
    result: NDArray[np.int16] = scaled.round().clip(-32_768, 32_767).astype(np.int16)
    return result
