"""`run` and `demo`: an engine, with its page and terminal."""

import errno
import gc
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

from synchroscope._cli.children import child
from synchroscope._cli.display import Display, summary
from synchroscope._cli.terminal import limits
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._engine import Engine
from synchroscope.stream._errors import UserError

_SWITCH_INTERVAL_S = 0.0002


def run_config(path: Path, once: bool) -> None:
    _run(load_config(path), once, origin=f"{path}: ", port_setting="dashboard.port")


def run_demo(duration_s: float, n_channels: int, dashboard: bool, port: int, browser: bool) -> None:
    # Ports of its own: a real engine must not hear this rig, nor a real stimulator these triggers.
    rig_address = f"tcp://127.0.0.1:{_free_port('127.0.0.1', 0, '')}"
    tables = {
        "source": {"address": rig_address},
        "publish": {"address": "tcp://127.0.0.1:*"},
        "dashboard": {"enabled": dashboard, "port": port},
        "record": {"enabled": False},
        "trigger": [{"name": "volley", "above": 0.7, "armed": True}],
    }
    rig = ["simulate", "--address", rig_address, "--channels", str(n_channels), "--duration", str(duration_s)]
    _run(load_config(tables), once=True, origin="", port_setting="--port", rig=rig, browser=browser)


def _run(
    config: Config,
    once: bool,
    origin: str,
    port_setting: str,
    rig: list[str] | None = None,
    browser: bool = False,
) -> None:
    page = config.dashboard
    if page.enabled:
        _free_port(page.host, page.port, port_setting)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)  # No other thread may keep the loop waiting for the GIL.
    engine = Engine(config)
    _stop_on_signals(engine)
    with ExitStack() as stack:
        display = stack.enter_context(Display(lambda: engine.status))

        def on_ready() -> None:
            display.print(limits(engine.status))
            if page.enabled:
                address = engine.status["publish_address"].replace("//0.0.0.0:", "//127.0.0.1:")
                flags = [
                    "--host",
                    page.host,
                    "--port",
                    str(page.port),
                    *([] if browser else ["--no-browser"]),
                ]
                stack.enter_context(child(["dashboard", address, *flags], display.print))
            if rig:
                process = stack.enter_context(child(rig, display.print))
                threading.Thread(target=_stop_if_it_fails, args=(process, engine), daemon=True).start()
            gc.collect()
            gc.freeze()  # A full collection over the libraries' objects would stall the loop for 50 ms.

        try:
            engine.run(once, on_ready)
        except UserError as error:
            raise UserError(f"{origin}{error}") from None
        if engine.status.get("until_s") is not None:
            display.print(summary(engine.status))
        elif once and engine.status["bad_messages"]:
            raise UserError("the source ended, and none of its messages could be used")


def _stop_if_it_fails(process: subprocess.Popen[str], engine: Engine) -> None:
    if process.wait():
        engine.stop()


def _stop_on_signals(engine: Engine) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and not (
            name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN
        ):  # As under nohup.
            signal.signal(number, lambda *_: engine.stop())


def _free_port(host: str, port: int, setting: str) -> int:
    try:
        with socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        cause = (
            "is in use"
            if error.errno == errno.EADDRINUSE
            else f"cannot be used ({os.strerror(error.errno or 0)})"
        )
        raise UserError(f"port {port} on {host} {cause}; give the page another with {setting}") from None
