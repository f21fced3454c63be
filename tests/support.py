"""Helpers shared by every test folder."""

import contextlib
import os
import secrets
import shutil
import socket
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SYNCHROSCOPE_DATA", ROOT.parent / "shared" / "data"))


def missing(reason):
    """Skip on a developer's machine; fail in CI, where everything must be there."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def data(name):
    if not (DATA / name).exists():
        missing(f"the public recording {name} is not under {DATA}; set SYNCHROSCOPE_DATA")
    return DATA / name


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        missing(f"the program {name} is not installed")
    return path


_handed_out = set()


def free_port():
    """A port stays free until its user binds it, so nobody else may be given it meanwhile.

    So it is never the same twice, each worker has its own, and all lie below those that the system picks.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = 20_000 + 8 * secrets.randbelow(1500) + worker % 8
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def free_address():
    return f"tcp://127.0.0.1:{free_port()}"


def wait_for(condition, timeout_s=30.0):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        time.sleep(0.01)
    return value
