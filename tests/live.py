"""Real engines, in a process or a thread, and what they publish."""

import contextlib
import gc
import io
import signal
import subprocess
import sys
import time
from unittest import mock

import msgspec
import numpy as np
import pytest

from synchroscope.__main__ import main
from synchroscope.stream import Engine, load_config
from synchroscope.stream.client import Subscriber
from tests.support import free_address, missing, program

COMMAND = [sys.executable, "-m", "synchroscope"]
PATIENCE_S = 200  # Enough to compile on a busy machine.


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S, **options
    )


def command_here(*arguments):
    """As `command`, but in this process, which saves the second that a start takes."""
    argv, out, err = ["synchroscope", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(sys, "excepthook"),
        mock.patch.object(signal, "signal"),
        mock.patch.object(gc, "freeze"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(argv, ended.value.code, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def process(*arguments, prefix=COMMAND, **options):
    started = subprocess.Popen(
        [*prefix, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    with started:
        try:
            yield started
        finally:
            started.kill()


def with_own_mounts():
    """A prefix for a command, which may then mount what it likes without any other process seeing it."""
    isolate = [program("unshare"), "--user", "--map-root-user", "--mount"]
    if subprocess.run([*isolate, "true"], capture_output=True).returncode:
        missing("this user cannot create a mount namespace")
    return isolate


def on_a_small_disk(folder):
    """A prefix for a command, to which `folder` is then a disk of 4 MiB."""
    return [*with_own_mounts(), "sh", "-c", 'mount -t tmpfs -o size=4m tmpfs "$0" && exec "$@"', str(folder)]


def interrupt(started):
    started.send_signal(signal.SIGINT)
    return started.communicate(timeout=60)[0]


def read_until(started, text):
    seen = ""
    for line in started.stdout:
        seen += line
        if text in line:
            return line
    raise AssertionError(f"{text!r} never came:\n{seen}")


def tables(**changes):
    """A config on free ports, with no page and no record."""
    source = changes.pop("source", None) or {"address": free_address()}
    quiet = {"dashboard": {"enabled": False}, "record": {"enabled": False}}
    return {"source": source, "publish": {"address": free_address()}, **quiet, **changes}


def write_config(folder, config):
    path = folder / "rig.toml"
    path.write_bytes(msgspec.toml.encode(config))
    return path


class Heard(list):
    """Messages in order."""

    def headers(self, topic):
        return [message.header for message in self if message.topic == topic]

    def table(self, topic, epoch=None):
        return np.concatenate(
            [m.table for m in self if m.topic == topic and epoch in (None, m.header["epoch"])]
        )


class Listener(Heard):
    def __init__(self, address):
        self.subscriber = Subscriber(address)

    def until(self, topic, condition=lambda _: True):
        deadline = time.monotonic() + PATIENCE_S
        while message := self.subscriber.receive(max(0, deadline - time.monotonic())):
            self.append(message)
            if message.topic == topic and condition(message.header):
                return message.header
            assert time.monotonic() < deadline, f"no such {topic}; the last was {self.headers(topic)[-1:]}"
        raise AssertionError(f"the engine fell silent before any {topic}")

    def ready(self):
        return self.until("status", lambda status: status["state"] != "compiling")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.subscriber.close()


@contextlib.contextmanager
def engine_process(folder, config, *flags, **options):
    with (
        process("run", write_config(folder, config), *flags, cwd=folder, **options) as engine,
        Listener(config["publish"]["address"]) as heard,
    ):
        heard.ready()
        yield engine, heard


@contextlib.contextmanager
def engine_thread(config, **options):
    with Listener(config["publish"]["address"]) as heard, Engine(load_config(config), **options):
        heard.ready()
        yield heard
