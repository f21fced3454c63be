"""A real broker on loopback, and a client that keeps what it hears."""

import getpass
import json
import socket
import subprocess
import threading
from contextlib import contextmanager

import paho.mqtt.client as paho

from tests.support import program, wait_for


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def broker(folder, port, settings="allow_anonymous true"):
    """Killed on leaving, with no goodbye to its clients."""
    config = folder / "mosquitto.conf"
    config.write_text(f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n{settings}\n")
    with subprocess.Popen([program("mosquitto"), "-c", config], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: _is_listening(port))
            yield process
        finally:
            process.kill()


@contextmanager
def listener(port, ca_file=None, login=None):
    """Yields a function from a topic to the payloads heard on it."""
    heard, subscribed = [], threading.Event()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: heard.append(message)
    client.on_subscribe = lambda *_: subscribed.set()
    if ca_file:
        client.tls_set(str(ca_file))
    if login:
        client.username_pw_set(*login)
    client.connect("127.0.0.1", port)
    client.subscribe("#")
    client.loop_start()
    try:
        assert subscribed.wait(30)
        yield lambda topic: [json.loads(message.payload) for message in heard if message.topic == topic]
    finally:
        client.disconnect()
        client.loop_stop()
