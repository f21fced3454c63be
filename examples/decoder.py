"""A linear decoder: trained on the `features` of a recorded run, and then run live, where it stimulates.

The rig is simulated. Its cells are tuned to the direction in which a hand moves, and it sends the hand's
velocity as two signals. The decoder proposes a stimulus whenever it reads a fast move to the right.

python examples/decoder.py [SECONDS]
"""

import sys
import tempfile
import threading
import time
from collections import Counter, deque
from contextlib import contextmanager

import numpy as np

from synchroscope.stream import Engine, load_config, open_recording
from synchroscope.stream.client import Control, Sender, Subscriber

N_CELLS = 64
BIN_S = 0.05
N_BINS = 3  # The decoder sees this many of the latest bins.
PREFERRED = np.exp(2j * np.pi * np.arange(N_CELLS) / N_CELLS)
FAST = 0.5
RULE = {
    "name": "rightward",
    "kind": "external",
    "window_s": N_BINS * BIN_S,
    "lockout_s": 0.5,
    "max_total": 100,
}


def play_rig(sender, duration_s, seed, is_paced):
    rng, step_s, started_s = np.random.default_rng(seed), 0.01, time.monotonic()
    for step in range(round(duration_s / step_s)):
        start_s, until_s = step * step_s, (step + 1) * step_s
        x, y = np.sin(2.1 * start_s), np.cos(1.3 * start_s)
        rates_hz = 20 * np.exp(0.8 * (x * PREFERRED.real + y * PREFERRED.imag))
        cells = rng.permutation(np.flatnonzero(rng.random(N_CELLS) < rates_hz * step_s))
        if is_paced:
            time.sleep(max(0.0, started_s + until_s - time.monotonic()))
        if step % 5 == 4:  # As from a camera with 20 frames a second.
            sender.send_signal("x", start_s, x)
            sender.send_signal("y", start_s, y)
        sender.send_spikes(np.sort(rng.uniform(start_s, until_s, len(cells))), cells, N_CELLS, until_s)
    sender.end()


def inputs(messages, usual_counts):
    """Yield each bin's header and the decoder's input. Training and live decoding share this function."""
    latest, cells = deque(maxlen=N_BINS), np.arange(N_CELLS)
    for message in messages:
        if message.topic == "end":
            return
        if message.topic == "epoch":  # After an `exclude`, the features have fewer rows.
            cells = [int(label) for label in message.header["train_labels"]]
        if message.topic != "features":
            continue
        if message.header["marks"]:  # A gap, an artifact or blanking: its counts are not the cells' own.
            latest.clear()
            continue
        latest.append(usual_counts.copy())
        latest[-1][cells] = message.table["count"]
        if len(latest) == N_BINS:
            yield message.header, np.append(latest, 1.0)


def velocity(header):
    return [header["signals"]["x"], header["signals"]["y"]]


@contextmanager
def run(record, duration_s, seed, is_paced):
    """A new engine on the simulated rig, as its messages and its control."""
    with Sender("tcp://127.0.0.1:*", block=True) as sender:
        tables = {
            "source": {"address": sender.address},
            "publish": {"address": "tcp://127.0.0.1:*"},
            "features": {"bin_s": BIN_S},
            "trigger": [RULE],
            "record": record,
        }
        with (
            Engine(load_config(tables)) as engine,
            Subscriber(engine.status["publish_address"], ["epoch", "features", "end", "status"]) as results,
            Control(engine.status["control_address"], timeout_s=60) as control,
        ):
            results.receive(timeout_s=60)  # A status greets each subscriber, so nothing is missed after it.
            sender.wait_for_engine(timeout_s=60)
            rig = threading.Thread(target=play_rig, args=(sender, duration_s, seed, is_paced))
            rig.start()
            try:
                yield results, control
            finally:
                rig.join()


def train():
    """Returns the weights, and each cell's mean count, which stands in for it should it be excluded."""
    with tempfile.TemporaryDirectory() as folder:
        with run({"folder": folder}, duration_s=30, seed=0, is_paced=False) as (messages, _):
            next(message for message in messages if message.topic == "end")
        recorded = open_recording(folder).messages(["epoch", "features"])
        headers, rows = zip(*inputs(recorded, np.zeros(N_CELLS)), strict=True)
    x, y = np.array(rows), np.array([velocity(header) for header in headers])
    print(f"trained on {len(x)} recorded bins")
    weights = np.linalg.solve(x.T @ x + 100 * np.eye(x.shape[1]), x.T @ y)  # Ridge regression.
    return weights, x[:, :N_CELLS].mean(axis=0)


def decode(weights, usual_counts, duration_s):
    true, decoded, outcomes = [], [], Counter()
    with run({"enabled": False}, duration_s, seed=1, is_paced=True) as (messages, control):
        control.arm()
        for header, row in inputs(messages, usual_counts):
            true.append(np.round(velocity(header), 2))
            decoded.append(row @ weights)
            if decoded[-1][0] > FAST:  # The engine decides, by its lock-outs, caps and all its other checks.
                outcomes[control.propose(RULE["name"])["outcome"]] += 1
            if len(true) % 10 == 0:
                print(
                    f"{header['end_s']:5.2f} s: decoded {decoded[-1].round(2)}, true {true[-1]}", flush=True
                )
    print(f"proposed {outcomes.total()} stimuli: {dict(outcomes)}")
    explained = 1 - np.square(np.subtract(decoded, true)).mean() / np.var(true, axis=0).mean()
    print(f"decoded {len(true)} bins live; share of the variance explained: {explained:.2f}")


decode(*train(), float(sys.argv[1]) if len(sys.argv) > 1 else 10.0)
