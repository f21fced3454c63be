"""The commands that ask or change a running engine, and its state in words."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import asdict

from synchroscope._cli.terminal import counted, counts, number, printable, say
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import listed
from synchroscope.stream._wire.messages import LoopStatus, RuleStatus, Status
from synchroscope.stream.client import Control, UserError
from synchroscope.stream.client._control import disarm_engine

# Longer than the stall after which an engine disarms by itself, so that giving up is safe from any machine.
_DISARM_TIMEOUT_S = 4.0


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
    _show(reply, known_warning=warning)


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


def _show(answer: dict[str, Any], known_warning: str | None = None) -> None:
    reply = LoopStatus.parse(answer)  # The answer to a change has some of the keys of a status.
    if reply.time_s is not None:
        say(f"from {reply.time_s:.4f} s" + (f", sample {reply.sample}" if reply.sample is not None else ""))
    for line in _engine_lines(reply):
        say(line)
    for text in reply.warnings:
        if text != known_warning:
            say(f"warning: {text}", sys.stderr)


def show_status(header: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(header)).decode())
        return
    status = Status.parse(header)
    for line in (*_stream_lines(status), *_engine_lines(status), *_output_lines(status)):
        say(line)


def _engine_lines(status: LoopStatus) -> Iterator[str]:
    """What an operator can change, from a status or from the answer to a change."""
    if tripped := status.tripped:
        yield f"TRIPPED: {tripped}; check the set-up, then arm again"
    elif cause := status.disarmed_by:
        yield f"DISARMED by the engine itself; cause: {cause}"
    if block := status.block:
        place = f"{block.index + 1} of {block.n_blocks}"
        yield f"block {block.name} ({block.mode}), {place}, {number(block.left_s, 1)} s left"
    if excluded := status.excluded:
        yield f"excluded channels: {listed(excluded)}"
    if units := status.excluded_units:
        yield f"excluded units: {listed(units)}"
    if status.threshold is not None:
        yield f"threshold {status.threshold:g} {status.threshold_unit or ''}".strip()
    for rule in status.rules:
        yield _rule_line(rule)
        if rule.only_while:
            why = rule.gate_fault or f"it waits until {' and '.join(rule.closed_gates)}"
            state = f"CLOSED: {why}" if rule.closed_gates else "open"
            yield f"  only while {' and '.join(rule.only_while)}; now {state}"
        if rule.treatments:
            yield f"  treatments: {', '.join(rule.treatments)}"


def _rule_line(rule: RuleStatus) -> str:
    state = "disarmed" if not rule.armed else "ARMED but gated" if rule.closed_gates else "ARMED"
    parts, watched = [f"{rule.name}: {state}"], rule.measure or rule.kind_name
    if rule.level is None:
        parts.append(f"{rule.kind_name} rule")
    else:
        relation = "target" if rule.is_target else "margin" if rule.is_margin else rule.direction
        parts.append(f"{watched} {relation} {rule.level:g}" + f" {rule.unit}" * bool(rule.unit))
    if rule.stimuli_hz is not None:
        parts.append(f"{rule.stimuli_hz:.1f} stimuli a second")
    parts.append(f"{rule.fired} fired" + " (max_total is used up)" * rule.is_spent)
    if (chance := rule.chance_per_minute) is not None:
        parts.append(
            f"{chance:.{0 if chance >= 10 else 1}f} a minute by chance" + " if open" * bool(rule.only_while)
        )
    return ", ".join(parts)


def _stream_lines(status: Status) -> Iterator[str]:
    yield f"{status.state}: {status.source or 'no source yet'}"
    if session := {key: value for key, value in asdict(status.session).items() if value}:
        yield ", ".join(f"{key}: {value}" for key, value in session.items())
    if status.until_s is None:
        return
    data = f"{counted(status.n_trains or 0, 'train')}, {counted(status.n_spikes, 'spike')}"
    pace = f"lag {1000 * status.lag_s:.0f} ms, load {status.load:.0%}"
    yield f"at {status.until_s:.1f} s of epoch {status.epoch}: {data}, {pace}"
    yield ", ".join(f"{MEASURES[name].title} {number(value)}" for name, value in status.values.items())
    if losses := counts(
        lost_sample=status.lost_samples,
        bad_message=status.bad_messages,
        gap=status.gaps,
        artifact=status.artifacts,
    ):
        yield ", ".join(losses)


def _output_lines(status: Status) -> Iterator[str]:
    for name, health in status.sinks.items():
        state = f"FAILING: {health.problem}" if health.problem else "works"
        lost = f"; {health.dropped} lost" if health.dropped else ""
        yield f"{name} ({health.target}): {state}{lost}"
    yield from (f"warning: {text}" for text in status.warnings)
