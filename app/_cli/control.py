"""The commands that ask or change a running engine, and its state in words."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec

from synchroscope._cli.terminal import counted, number, printable, say
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import listed
from synchroscope.stream.client import Control, UserError
from synchroscope.stream.client._control import disarm_engine

# Longer than the stall after which an engine disarms by itself, so that giving up is safe from any machine.
_DISARM_TIMEOUT_S = 4.0
_LOSSES = {
    "lost_samples": "lost sample",
    "bad_messages": "bad message",
    "gaps": "gap",
    "artifacts": "artifact",
}


class Target(NamedTuple):
    """An engine, by its publish address or else by that of its control socket."""

    engine: str
    control: str | None

    def open(self) -> Control:
        return Control(self.control) if self.control else Control.of_engine(self.engine)


def change(
    target: Target,
    request: Callable[[Control], dict[str, Any]],
    preview: Callable[[Control], str | None] | None = None,
) -> None:
    """At a terminal, ask first if `preview` warns. Elsewhere, make the change and pass on its warnings."""
    warning = None
    with target.open() as client:
        if preview and _is_at_a_terminal() and (warning := preview(client)):
            _ask(warning)
        reply = request(client)
    _show(reply | {"warnings": [text for text in reply.get("warnings", ()) if text != warning]})


def disarm(target: Target, name: str | None) -> None:
    if target.control:
        with Control(target.control, timeout_s=_DISARM_TIMEOUT_S) as client:
            _show(client.disarm(name))
    else:
        _show(disarm_engine(target.engine, name, _DISARM_TIMEOUT_S))


def _is_at_a_terminal() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))


def _ask(warning: str) -> None:
    try:
        answer = input(printable(f"warning: {warning}. Make the change? [y/N] "))
    except EOFError:
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise UserError("nothing was changed")


def _show(reply: dict[str, Any]) -> None:
    if reply["time_s"] is not None:
        say(
            f"from {reply['time_s']:.4f} s"
            + (f", sample {reply['sample']}" if reply["sample"] is not None else "")
        )
    for line in _engine_lines(reply):
        say(line)
    for text in reply.get("warnings", ()):
        say(f"warning: {text}", sys.stderr)


def show_status(status: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(status)).decode())
        return
    for line in (*_stream_lines(status), *_engine_lines(status), *_output_lines(status)):
        say(line)


def _engine_lines(status: dict[str, Any]) -> Iterator[str]:
    """What an operator can change, from a status or from the answer to a change."""
    if tripped := status.get("tripped"):
        yield f"TRIPPED: {tripped}; check the set-up, then arm again"
    elif cause := status.get("disarmed_by"):
        yield f"DISARMED by the engine itself; cause: {cause}"
    if block := status.get("block"):
        place = f"{block['index'] + 1} of {block['n_blocks']}"
        yield f"block {block['name']} ({block['mode']}), {place}, {number(block['left_s'], 1)} s left"
    if excluded := status.get("excluded"):
        yield f"excluded channels: {listed(excluded)}"
    if status["threshold"] is not None:
        yield f"threshold {status['threshold']:g} {status.get('threshold_unit', '')}".strip()
    yield from map(_rule_line, status["rules"])


def _rule_line(rule: dict[str, Any]) -> str:
    parts = [f"{rule['name']}: {'ARMED' if rule['armed'] else 'disarmed'}"]
    if rule["level"] is not None:
        parts.append(
            f"{rule['measure']} {'margin' if rule['is_margin'] else rule['direction']} {rule['level']:g}"
        )
    parts.append(f"{rule['fired']} fired" + " (max_total is used up)" * rule.get("is_spent", False))
    if (chance := rule.get("chance_per_minute")) is not None:
        parts.append(f"{chance:.{0 if chance >= 10 else 1}f} a minute by chance")
    return ", ".join(parts)


def _stream_lines(status: dict[str, Any]) -> Iterator[str]:
    yield f"{status['state']}: {status['source'] or 'no source yet'}"
    if session := {key: value for key, value in status["session"].items() if value}:
        yield ", ".join(f"{key}: {value}" for key, value in session.items())
    if status["until_s"] is None:
        return
    data = f"{counted(status['n_trains'], 'train')}, {counted(status['n_spikes'], 'spike')}"
    pace = f"lag {1000 * status['lag_s']:.0f} ms, load {status['load']:.0%}"
    yield f"at {status['until_s']:.1f} s of epoch {status['epoch']}: {data}, {pace}"
    yield ", ".join(f"{MEASURES[name].title} {number(value)}" for name, value in status["values"].items())
    if losses := [counted(status[key], noun) for key, noun in _LOSSES.items() if status[key]]:
        yield ", ".join(losses)


def _output_lines(status: dict[str, Any]) -> Iterator[str]:
    for name, health in status["sinks"].items():
        state = f"FAILING: {health['problem']}" if health["problem"] else "works"
        yield f"{name} ({health['target']}): {state}" + f"; {health['dropped']} lost" * bool(
            health["dropped"]
        )
    yield from (f"warning: {text}" for text in status["warnings"])
