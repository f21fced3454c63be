"""One seeded trial of the gate: a random config, rig and operator, against slow and failing outputs.

All is judged at the far end: by the kernel's stamp on each datagram, and by a board on a pseudo-terminal.
"""

import os
import pty
import random
import select
import socket
import struct
import sys
import termios
import threading
import time
import tty
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np

from synchroscope.stream._outputs.kinds import OUTPUTS
from synchroscope.stream.client import Control
from tests.live import engine_thread, tables
from tests.stream.wired import rig_for

_BLOCK_S = 0.01
_N_TRAINS = 8
_SO_TIMESTAMPNS = 35
_RELAY_DAWDLES_S = 0.03


@dataclass
class Findings:
    """`faults` are broken promises. `overdue_s` has how far past `max_lag_s` each trigger arrived."""

    faults: list = field(default_factory=list)
    overdue_s: list = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)


class Receiver:
    def __init__(self, name_of):
        self._socket, self._name_of = socket.socket(type=socket.SOCK_DGRAM), name_of
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self.port, self.close = self._socket.getsockname()[1], self._socket.close

    def arrivals(self):
        found = []
        with suppress(BlockingIOError):
            while True:
                data, ((*_, stamp),), *_ = self._socket.recvmsg(256, 64)
                seconds, nanoseconds = struct.unpack("qq", stamp)
                found.append((seconds + 1e-9 * nanoseconds, self._name_of(data)))
        return found


class SlowBoard:
    """Answers late or never, and now and then takes no bytes. Each byte is a rule's name."""

    def __init__(self, draw):
        self._near, self._far = pty.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port, self._draw, self._arrivals = os.ttyname(self._far), draw, []
        self._lock, self._is_closed, self._due = threading.Lock(), False, []
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def arrivals(self):
        """All that has been written by now is in it."""
        with self._lock, suppress(BlockingIOError):
            for byte in os.read(self._near, 256):
                self._arrivals.append((now_s := time.time(), chr(byte)))
                if self._draw.random() < 0.9:
                    self._due.append((now_s + self._draw.choice([0, 0.03, 0.1]), os.write, self._near, b"K"))
                if self._draw.random() < 0.05:
                    termios.tcflow(self._far, termios.TCOOFF)
                    self._due.append((now_s + 0.2, termios.tcflow, self._far, termios.TCOON))
        return self._arrivals

    def _serve(self):
        while not self._is_closed:
            select.select([self._near], [], [], 0.002)
            self.arrivals()
            with self._lock:
                for due in [own for own in self._due if own[0] <= time.time()]:
                    self._due.remove(due)
                    due[1](*due[2:])

    def close(self):
        self._is_closed = True
        self._thread.join()
        os.close(self._near)
        os.close(self._far)


class Relay:
    """A plug-in that dawdles before and after it sends, and that fails in each way."""

    max_delay_s = 5.0

    def __init__(self, port: int, seed: float):
        self._draw, self._socket = random.Random(seed), socket.socket(type=socket.SOCK_DGRAM)
        self._socket.connect(("127.0.0.1", port))

    def deliver(self, trigger):
        if (lot := self._draw.random()) < 0.1:
            sys.exit(1) if lot < 0.05 else 1 / 0
        time.sleep(self._draw.uniform(0, _RELAY_DAWDLES_S))
        self._socket.send(trigger.header["name"].encode())
        time.sleep(self._draw.choice([0, 0, 0.15]))
        return True

    def close(self):
        self._socket.close()


def run_trial(seed, duration_s):
    draw = random.Random(seed)
    rules = [_rule(name, draw) for name in "ab"[: draw.randint(1, 2)]]
    safety = {"lockout_s": draw.choice([0, 0.02, 0.06]), "trip_per_minute": draw.choice([12, 1000, 1000])}
    with ExitStack() as stack:
        ends = {
            "osc": stack.enter_context(closing(Receiver(lambda data: chr(data[16])))),
            "relay": stack.enter_context(closing(Receiver(bytes.decode))),
            "serial": stack.enter_context(closing(SlowBoard(random.Random(draw.random())))),
        }
        board = {"sends": {own["name"]: own["name"] for own in rules}, "reply": "K", "reply_timeout_s": 0.15}
        config = tables(
            trigger=rules,
            safety=safety,
            chance={"enabled": False},
            osc={"port": ends["osc"].port, "max_delay_s": 5.0},
            relay={"port": ends["relay"].port, "seed": draw.random()},
            serial={"port": ends["serial"].port, "boot_s": 0, "max_delay_s": 5.0, **board},
        )
        with (
            patch.dict(OUTPUTS, relay=Relay),
            engine_thread(config) as heard,
            rig_for(config) as sender,
            Control.of_engine(config["publish"]["address"], timeout_s=30) as control,
        ):
            origins_s, rig_draw = [], random.Random(draw.random())
            rig = threading.Thread(target=_play, args=(sender, rig_draw, duration_s, origins_s))
            rig.start()
            disarmed = _operate(control, rules, ends["serial"], draw, rig)
            heard.until("end")
            while len(heard.headers("delivery")) < len(ends) * len(heard.headers("trigger")):
                heard.until("delivery")
        arrivals = {name: end.arrivals() for name, end in ends.items()}
    return _judged(heard, arrivals, disarmed, origins_s, rules, safety)


def _rule(name, draw):
    return {
        "name": name,
        "above": 0.7,
        "armed": True,
        "max_tau_s": 0.002,
        "lockout_s": draw.choice([0.0, 0.02, 0.05]),
        "max_lag_s": draw.choice([0.03, 0.1, 0.25]),
        "sham_share": draw.choice([0.0, 0.0, 0.3]),
        "stimulus_delay_s": draw.choice([0.0, 0.0, 0.05]),
        "seed": draw.randrange(1000),
    }


def _play(sender, draw, duration_s, origins_s):
    """Volleys in real time, with stalls, and with new sweeps that begin as a backlog."""
    stop_s, backlog_s = time.time() + duration_s, 0.0
    while True:
        first = 0 if backlog_s else 50  # The first sweep skips its warm-up.
        origins_s.append(origin_s := time.time() - backlog_s - first * _BLOCK_S)
        for block in range(first, first + round((backlog_s + draw.uniform(0.7, 2.0)) / _BLOCK_S)):
            until_s = (block + 1) * _BLOCK_S
            time.sleep(max(0.0, origin_s + until_s - time.time()))
            if block > backlog_s / _BLOCK_S + 60 and draw.random() < 0.01:
                time.sleep(draw.uniform(0.05, 0.6))
            trains = np.arange(_N_TRAINS if draw.random() < 0.4 else 0)
            sender.send_spikes(until_s - 0.006 + 1e-5 * trains, trains, _N_TRAINS, until_s)
            if time.time() > stop_s:
                return sender.end()
        sender.send_break("a new sweep")
        backlog_s = draw.choice([0.001, 1.5, 3.0])


def _operate(control, rules, board, draw, rig):
    """Returns, for each rule, the stretches from the reply to a disarm until the next arm was asked for."""
    disarmed = defaultdict(list)
    while rig.join(draw.uniform(0.1, 0.4)) or rig.is_alive():
        name = draw.choice([None, *(rule["name"] for rule in rules)])
        assert not control.disarm(name)["warnings"]
        board.arrivals()
        since_s = time.time()
        rig.join(draw.uniform(0.05, 0.2))
        for own in [name] if name else "ab":
            disarmed[own].append((since_s, time.time()))
        control.arm()
    return disarmed


def _judged(heard, arrivals, disarmed, origins_s, rules, safety):
    found, triggers = Findings(), heard.headers("trigger")
    found.counts.update(made["outcome"] for made in heard.headers("decision"))
    found.counts["disarms"] = len(disarmed["a"])
    max_lag_s = {rule["name"]: rule["max_lag_s"] for rule in rules}
    left = {"topic": triggers}
    arrivals["topic"] = [(own["sent_unix_s"], own["name"]) for own in triggers]
    for output in arrivals.keys() - {"topic"}:
        reports = [own for own in heard.headers("delivery") if own["output"] == output]
        found.counts.update(own["detail"] for own in reports if "disarmed" in own["detail"])
        found.counts["not sent"] += sum(own["result"] == "failed" for own in reports)
        if sorted(own["trigger_seq"] for own in reports) != [own["seq"] for own in triggers]:
            found.faults.append(f"{output}: not one report for each trigger")
        left[output] = [triggers[own["trigger_seq"]] for own in reports if own["result"] != "failed"]
    for output, arrived in arrivals.items():
        found.counts["arrived"] += len(arrived)
        if [name for _, name in arrived] != [own["name"] for own in left[output]]:
            found.faults.append(f"{output}: what arrived is not what was reported to have left")
            continue
        if len(arrived) > safety["trip_per_minute"]:
            found.faults.append(f"{output}: past the trip")
        if min(np.diff([at_s for at_s, _ in arrived]), default=1) < safety["lockout_s"] - 1e-5:
            found.faults.append(f"{output}: within the lock-out")
        for (at_s, name), trigger in zip(arrived, left[output], strict=True):
            if any(since_s < at_s < until_s for since_s, until_s in disarmed[name]):
                found.faults.append(f"{output}: after a disarm")
            age_s = at_s - origins_s[trigger["epoch"]] - trigger["decided_s"] - _BLOCK_S
            found.overdue_s.append(age_s - max_lag_s[name] - _RELAY_DAWDLES_S * (output == "relay"))
    return found
