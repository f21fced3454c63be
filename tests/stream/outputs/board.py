"""A device at the far end of a pseudo-terminal."""

import os
import select
import threading
import time
from contextlib import contextmanager

import pytest

pty, termios, tty = map(pytest.importorskip, ("pty", "termios", "tty"))


class Board:
    """`answers` maps what it is sent to its reply. `port` is a link, so that it can be plugged in again."""

    def __init__(self, port, answers=None):
        self.port, self.answers, self.received, self.times_s = str(port), answers or {}, b"", []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._near, self._far = pty.openpty()
        tty.setraw(self._far)
        os.symlink(os.ttyname(self._far), self.port)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        os.unlink(self.port)
        os.close(self._near)
        os.close(self._far)

    @contextmanager
    def taking_no_bytes(self):
        termios.tcflow(self._far, termios.TCOOFF)
        yield
        termios.tcflow(self._far, termios.TCOON)

    def _serve(self):
        while not self._stop.is_set():
            if select.select([self._near], [], [], 0.01)[0]:
                self.received += os.read(self._near, 1)
                self.times_s.append(time.perf_counter())
                for request, reply in self.answers.items():
                    if self.received.endswith(request):
                        os.write(self._near, reply)
