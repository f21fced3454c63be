"""A listener that reacts to triggers. They come only after `synchroscope arm`.

python examples/listener.py [ADDRESS]
"""

import sys
import time

from synchroscope.stream.client import ENGINE_ADDRESS, Subscriber

address = sys.argv[1] if len(sys.argv) > 1 else ENGINE_ADDRESS

with Subscriber(address, topics=["trigger", "end", "status"]) as results:
    state = None
    for message in results:
        header = message.header
        if message.topic == "trigger":
            # Triggers queue while this program stalls. The check needs the engine's own wall clock.
            if time.time() - header["sent_unix_s"] < 0.1:
                print(f"stimulate: {header['name']} at {header['time_s']:.4f} s", flush=True)
        elif message.topic == "end":
            break
        elif header["state"] != state:
            state = header["state"]
            print(f"the engine is {state}", flush=True)
