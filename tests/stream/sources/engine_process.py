"""The engine as its own process, for tests of what it connects to."""

import subprocess
import sys
from contextlib import contextmanager

from synchroscope.stream.client import Subscriber
from tests.support import free_address, wait_for


@contextmanager
def engine(folder, config):
    """Yields a function from a topic to its messages so far."""
    address, heard = free_address(), []
    quiet = f'publish.address = "{address}"\ndashboard.enabled = false\nrecord.enabled = false\n'
    (folder / "rig.toml").write_text(quiet + config)

    def messages(topic):
        assert process.poll() is None
        heard.extend(iter(lambda: subscriber.receive(0), None))
        return [message for message in heard if message.topic == topic]

    command = [sys.executable, "-m", "synchroscope", "run", "rig.toml"]
    with Subscriber(address) as subscriber, subprocess.Popen(command, cwd=folder) as process:
        try:
            wait_for(lambda: any(status.header["state"] == "waiting" for status in messages("status")), 180)
            yield messages
        finally:
            process.terminate()
