"""A stand-in for the Network Events plugin, with its traps."""

import threading
import time

import zmq

from tests.stream.sources.plugins import bound


class NetworkEvents:
    """`commands` holds each (line, state) that it handled. Clear `responsive` to freeze its replies."""

    def __init__(self, address, keys=("Line", "State"), n_lines=256):
        self.address, self.keys, self.n_lines = address, keys, n_lines
        self.commands, self.times_s = [], []
        self.stops_after = None
        self.acquiring, self.n_requests = True, 0
        self.responsive, self._stop = threading.Event(), threading.Event()
        self.responsive.set()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self.responsive.set()
        self._thread.join()

    def _serve(self):
        with bound(zmq.REP, self.address) as socket:
            while not self._stop.is_set():
                if socket.poll(20):
                    reply = self.answer(socket.recv_string())
                    self.responsive.wait()
                    socket.send_string(reply)
                    self.n_requests += 1

    def answer(self, request):
        command, *pairs = request.lower().split(" ")
        if command == "isacquiring":
            return str(int(self.acquiring))
        if command != "ttl":
            return "NotHandled"
        given = dict(pair.split("=") for pair in pairs)
        line, state = int(given.get(self.keys[0].lower(), 1)), int(given.get(self.keys[1].lower(), 0))
        if not 1 <= line <= self.n_lines:
            return "InvalidChannel"
        self.times_s.append(time.perf_counter())
        self.commands.append((line, state))
        self.acquiring &= (line, state) != self.stops_after
        return f"TTLHandled: {self.keys[0]}={line} {self.keys[1]}={state}"
