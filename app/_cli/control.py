"""The commands that ask or change a running engine, and its state in words."""

import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import asdict

from synchroscope._cli.terminal import counted, counts, number, printable, say
from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.plate import listed_wells
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import LoopStatus, RuleStatus, Status, WellState
from synchroscope.stream._wire.well_view import WellView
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


def disarm(target: Target, name: str | None, wells: list[str] | None = None) -> None:
    if target.control:
        with Control(target.control, timeout_s=_DISARM_TIMEOUT_S) as client:
            _show(client.disarm(name, wells))
    else:
        _show(disarm_engine(target.engine, name, _DISARM_TIMEOUT_S, wells))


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


def show_status(header: dict[str, Any], as_json: bool, well: str | None = None) -> None:
    if well is not None:
        header = _of_well(header, well)
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(header)).decode())
        return
    status = Status.parse(header)
    for line in (*_stream_lines(status), *_engine_lines(status), *_output_lines(status)):
        say(line)


def _of_well(header: dict[str, Any], well: str) -> dict[str, Any]:
    if well not in (wells := list(header.get("well_states") or ())):
        known = f"it has {listed(wells)}" if wells else "it has no [plate], or no data yet"
        raise UserError(f"the engine has no well {well!r:.40}; {known}")
    return WellView(well).take(Message("status", header))[0].header


def _engine_lines(status: LoopStatus) -> Iterator[str]:
    """What an operator can change, from a status or from the answer to a change."""
    if status.well_states:
        yield from _alarms(status.well_states)
    elif tripped := status.tripped:
        yield f"TRIPPED: {tripped}; check the set-up, then arm again"
    elif cause := status.disarmed_by:
        yield f"DISARMED by the engine itself; cause: {cause}"
    if block := status.block:
        place = f"{block.index + 1} of {block.n_blocks}"
        yield f"block {block.name} ({block.mode}), {place}, {number(block.left_s, 1)} s left"
    elif status.schedule == "waiting":
        yield "the schedule has not started, and nothing fires until it does"
    elif status.schedule == "finished":
        yield "the schedule is over, and nothing fires any more"
    if excluded := status.excluded:
        yield f"excluded channels: {listed(excluded)}"
    if units := status.excluded_units:
        yield f"excluded units: {listed(units)}"
    if status.threshold is not None:
        yield f"threshold {status.threshold:g} {status.threshold_unit or ''}".strip()
    for rule in status.rules:
        yield _rule_line(rule, status.well_states)
        if rule.only_while:
            why = rule.gate_fault or f"it waits until {' and '.join(rule.closed_gates)}"
            state = f"CLOSED: {why}" if rule.closed_gates else "open"
            yield f"  only while {' and '.join(rule.only_while)}; now {state}"
        if rule.treatments:
            yield f"  treatments: {', '.join(rule.treatments)}"


def _alarms(wells: dict[str, WellState]) -> Iterator[str]:
    """One line for each cause."""
    struck: dict[tuple[bool, str], list[str]] = {}
    for name, well in wells.items():
        if cause := well.tripped or well.disarmed_by:
            struck.setdefault((bool(well.tripped), cause), []).append(name)
    for (is_trip, cause), names in struck.items():
        if is_trip:
            yield f"TRIPPED in {which_wells(names, wells)}: {cause}; check the set-up, then arm again"
        else:
            yield f"DISARMED by the engine itself in {which_wells(names, wells)}; cause: {cause}"


def _rule_line(rule: RuleStatus, wells: dict[str, WellState]) -> str:
    """On a plate, each figure is its range over the wells."""
    served = {name: well.rules[rule.name] for name, well in wells.items() if rule.name in well.rules}

    def figure(key: str, written: Callable[[float], str]) -> str:
        return _range([getattr(own, key) for own in served.values() or [rule]], written)

    state = "disarmed" if not rule.armed else "ARMED but gated" if rule.closed_gates else "ARMED"
    if served:
        state += f" in {which_wells([name for name, own in served.items() if own.armed] or [*served], wells)}"
    parts, watched = [f"{rule.name}: {state}"], rule.measure or rule.kind_name
    if level := figure("level", "{:g}".format):
        relation = "target" if rule.is_target else "margin" if rule.is_margin else rule.direction
        parts.append(f"{watched} {relation} {level}" + f" {rule.unit}" * bool(rule.unit))
    else:
        parts.append(f"{rule.kind_name} rule")
    if stimuli := figure("stimuli_hz", "{:.1f}".format):
        parts.append(f"{stimuli} stimuli a second")
    parts.append(f"{rule.fired} fired")
    if rule.fired and len(served) > 1:
        busiest = max(served, key=lambda name: served[name].fired)
        parts[-1] += f" (most in {busiest}: {served[busiest].fired})"
    if spent := [name for name, own in served.items() if own.is_spent]:
        parts[-1] += f" (max_total is used up in {which_wells(spent, wells)})"
    elif rule.is_spent:
        parts[-1] += " (max_total is used up)"
    if chance := figure("chance_per_minute", lambda rate: f"{rate:.{0 if rate >= 10 else 1}f}"):
        parts.append(f"{chance} a minute by chance" + " if open" * bool(rule.only_while))
    return ("; " if served else ", ").join(parts)


def _range(values: list[float | None], written: Callable[[float], str]) -> str:
    known = [value for value in values if value is not None]
    return " to ".join(dict.fromkeys(map(written, (min(known), max(known))))) if known else ""


def which_wells(some: Collection[str], wells: Collection[str] = ()) -> str:
    """In as few names as will do."""
    others = [name for name in wells if name not in some]
    if wells and len(others) < len(some) > 1:
        return f"all {len(wells)} wells" + f" but {listed(others)}" * bool(others)
    return listed_wells(some)


def _stream_lines(status: Status) -> Iterator[str]:
    yield f"{status.state}: {status.source or 'no source yet'}"
    if session := {key: value for key, value in asdict(status.session).items() if value}:
        yield ", ".join(f"{key}: {value}" for key, value in session.items())
    if status.until_s is None:
        return
    data = f"{counted(status.n_trains or 0, 'train')}, {counted(status.n_spikes, 'spike')}"
    pace = f"lag {1000 * status.lag_s:.0f} ms, load {status.load:.0%}"
    yield f"at {status.until_s:.1f} s of epoch {status.epoch}: {data}, {pace}"
    if wells := status.well_states:
        spikes = _range([own.n_spikes for own in wells.values()], "{:,}".format)
        yield f"{counted(len(wells), 'well')} with {spikes} spikes each; --well NAME shows one's values"
        if silent := [name for name, own in wells.items() if not own.n_spikes]:
            yield f"no spikes yet in {which_wells(silent, wells)}"
    else:
        values = (f"{MEASURES[name].title} {number(value)}" for name, value in status.values.items())
        yield ", ".join(values) + f" ({TOO_FEW})" * status.too_few_spikes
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
