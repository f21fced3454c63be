"""`run` and `demo`: an engine, with its page, its log and its status line."""

import errno
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn
from rich.text import Text

from synchroscope._cli.children import child
from synchroscope._cli.terminal import counted, counts, limits, number, printable, say
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._engine.engine import Engine
from synchroscope.stream._wire.messages import Health, Status
from synchroscope.stream.recording import open_recording

_REFRESH_S = 0.2
_PLAIN_EVERY_S = 10.0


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
        "chance": {"timescale_s": 10},  # So that the rule's rate by chance is known after 20 s, and not 40.
        "trigger": [{"name": "volley", "above": 0.7, "armed": True}],
        "safety": {"trip_per_minute": 300},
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
    engine = Engine(config)
    _stop_on_signals(engine)
    with ExitStack() as stack:
        display = stack.enter_context(_Display(lambda: engine.status))

        def on_ready() -> None:
            ready = Status.parse(engine.status)
            display.print(limits(ready.max_silence_s, ready.max_tau_s))
            if page.enabled:
                address = ready.publish_address.replace("//0.0.0.0:", "//127.0.0.1:")
                flags = ["--host", page.host, "--port", str(page.port), *["--no-browser"] * (not browser)]
                stack.enter_context(child(["dashboard", address, *flags], display.print))
            if rig:
                process = stack.enter_context(child(rig, display.print))
                threading.Thread(target=_stop_if_it_fails, args=(process, engine), daemon=True).start()

        try:
            engine.run(once, on_ready)
        except UserError as error:
            raise UserError(f"{origin}{error}") from None
        last = Status.parse(engine.status)
        if last.until_s is not None:
            display.print(_summary(last))
        elif once and last.bad_messages:
            raise UserError("the source ended, and none of its messages could be used")
        _check_record(last.sinks.get("record"))


def _check_record(health: Health | None) -> None:
    """A run whose record has holes must not look like a success to a script."""
    if health and (health.problem or health.dropped):
        losses = [health.problem]
        with suppress(UserError):  # The folder itself may be gone.
            losses = open_recording(health.target).notes or losses
        raise UserError(f"the record in {health.target} is incomplete: {'; '.join(losses)}")


def _stop_if_it_fails(process: subprocess.Popen[str], engine: Engine) -> None:
    if process.wait():
        engine.stop()


def _stop_on_signals(engine: Engine) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        kind = getattr(signal, name, None)
        is_under_nohup = name == "SIGHUP" and kind and signal.getsignal(kind) is signal.SIG_IGN
        if kind and not is_under_nohup:
            signal.signal(kind, lambda *_: engine.stop())


def _free_port(host: str, port: int, setting: str) -> int:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, port), family=family) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        code = error.errno or 0
        cause = "is in use" if code == errno.EADDRINUSE else f"cannot be used ({os.strerror(code)})"
        raise UserError(f"port {port} on {host} {cause}; give the page another with {setting}") from None


def _status_line(status: Status) -> str:
    parts: list[str] = [status.state]
    if status.until_s is not None:
        parts += [f"{status.until_s:.1f} s", counted(status.n_spikes, "spike"), _values(status)]
        parts.append(f"lag {1000 * status.lag_s:.0f} ms")
    if block := status.block:
        parts.insert(1, f"{block.name}, {block.left_s:.0f} s left")
    elif status.schedule in ("waiting", "finished"):
        parts.insert(1, f"schedule {status.schedule}")
    if rules := status.rules:
        armed = "ARMED" if any(rule.armed for rule in rules) else "disarmed"
        wells = status.well_states.values()
        if n_armed := sum(any(own.armed for own in well.rules.values()) for well in wells):
            armed += f" in {n_armed} of {counted(len(wells), 'well')}"
        parts.insert(1, f"{armed}, {sum(rule.fired for rule in rules)} fired")
    return " | ".join([parts[0], *_trouble(status), *parts[1:]])


def _summary(status: Status) -> str:
    fired = [f"{sum(rule.fired for rule in status.rules)} fired"] if status.rules else []
    values = "last epoch: " * (not status.well_states) + _values(status)
    return " | ".join(["finished", counted(status.n_spikes, "spike"), *fired, values, *_trouble(status)])


def _values(status: Status) -> str:
    if status.well_states:
        return counted(len(status.well_states), "well")
    values = (f"{own.short_title} {number(status.values.get(name))}" for name, own in STANDARD.items())
    return " ".join(values) + f" ({TOO_FEW})" * status.too_few_spikes


def _trouble(status: Status) -> list[str]:
    failing = [f"{name.upper()} FAILING" for name, health in status.sinks.items() if health.problem]
    failing += [f"{name} dropped {own.dropped}" for name, own in status.sinks.items() if own.dropped]
    causes = Counter(own.disarmed_by for own in status.well_states.values()) or {status.disarmed_by: 0}
    disarmed = [
        ("TRIPPED" if cause == "trip" else f"DISARMED ({cause})")
        + f" in {counted(count, 'well')}" * bool(count)
        for cause, count in causes.items()
        if cause
    ]
    return disarmed + failing + counts(lost_sample=status.lost_samples, bad_message=status.bad_messages)


class _Display(logging.Handler):
    """The log and the status line, on a thread that the loop never waits for.

    On a terminal the status line is redrawn in place; in a file it is written every ten seconds.
    """

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        super().__init__(logging.INFO)
        self._status = status
        self._lines: deque[tuple[str, str]] = deque(maxlen=1000)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._plain_due_s = self._share_shown = 0.0
        self._bar = Progress("compiling", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
        self._bar_task = self._bar.add_task("", total=1.0)

    def emit(self, record: logging.LogRecord) -> None:
        label = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        style = "bold red" if record.levelno >= logging.ERROR else "yellow" if label else ""
        self._lines.append((label + record.getMessage(), style))

    def print(self, text: str) -> None:
        self._lines.append((text, ""))

    def _show(self) -> None:
        console = Console(highlight=False, soft_wrap=True)
        live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        with suppress(OSError), live if console.is_terminal else nullcontext():  # The reader may have gone.
            done = False
            while not done:
                done = self._done.wait(_REFRESH_S)
                while self._lines:
                    text, style = self._lines.popleft()
                    if console.is_terminal:
                        console.print(Text(printable(text), style))
                    else:
                        say(text, sys.stderr if style else sys.stdout)
                if (status := self._status()) and not done:
                    self._show_status(Status.parse(status), live)

    def _show_status(self, status: Status, live: Live) -> None:
        if (share := status.compiled) is not None:
            self._show_compiling(share, live)
        elif live.is_started:
            style = "bold red" if status.state == "behind" or _trouble(status) else "bold"
            live.update(Text(_status_line(status), style, no_wrap=True, overflow="ellipsis"), refresh=True)
        elif status.state in ("running", "behind") and time.monotonic() > self._plain_due_s:
            self._plain_due_s = time.monotonic() + _PLAIN_EVERY_S
            say(_status_line(status))

    def _show_compiling(self, share: float, live: Live) -> None:
        if live.is_started:
            self._bar.update(self._bar_task, completed=share)
            live.update(self._bar, refresh=True)
        elif share > self._share_shown:
            self._share_shown = share
            say(f"{share:.0%} compiled")

    def __enter__(self) -> Self:
        log = logging.getLogger("synchroscope")
        log.setLevel(logging.INFO)
        log.addHandler(self)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("synchroscope").removeHandler(self)
        self._done.set()
        self._thread.join(2.0)
