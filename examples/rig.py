"""A rig that sends voltage. Put your amplifier in the simulator's place.

synchroscope run configs/closed-loop.toml
python examples/rig.py [ADDRESS] [SECONDS]
"""

import sys
import time

from synchroscope.stream import Simulator
from synchroscope.stream.client import RIG_ADDRESS, Sender

address = sys.argv[1] if len(sys.argv) > 1 else RIG_ADDRESS
duration_s = float(sys.argv[2]) if len(sys.argv) > 2 else 30.0
amplifier = Simulator(n_channels=32, story="volleys")

with Sender(address) as sender:
    if not sender.wait_for_engine(timeout_s=120):
        sys.exit(f"no engine connected to {address}")
    started_s = time.monotonic()
    for chunk in amplifier.chunks(0.001, duration_s):
        time.sleep(max(0.0, started_s + chunk.first_sample / chunk.sample_rate_hz - time.monotonic()))
        sender.send_voltage(chunk.samples, chunk.sample_rate_hz, chunk.first_sample, chunk.uv_per_unit)
    sender.end()
