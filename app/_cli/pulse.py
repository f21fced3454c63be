"""`pulse`: one test pulse through an output, and the time that the whole loop takes."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from synchroscope._cli.terminal import say
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.items import (
    Break,
    End,
    Events,
    Item,
    Malformed,
    Notice,
    Source,
    SpikeBlock,
    Voltage,
)
from synchroscope.stream._loop.pipeline import Pipeline
from synchroscope.stream._loop.warm_up import warm_up
from synchroscope.stream._outputs.base import DeliveryError
from synchroscope.stream._outputs.kinds import OUTPUT_KINDS, open_output, output_warnings
from synchroscope.stream._outputs.routes import RoutedOutput
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream._wire.spikeglx import SYNC_BIT
from synchroscope.stream.sources._channels import N_LINES
from synchroscope.stream.sources._kinds import open_source

_PATIENCE_S = 10.0
_QUIET_S = 1.1  # Longer than a sync wave's period.
_RETURN_S = 2.0
_HOLD_S = 0.1
_INPUTS: dict[str, Sequence[int]] = {  # A pulse that cannot come back is not worth a stimulus.
    "spikeglx": [SYNC_BIT],
    "intan": range(N_LINES),
    "falcon": range(N_LINES),
    "lsl": [],
    "file": [],
    "simulator": [],
}


def send_pulse(
    path: Path,
    output: str | None,
    rule: str | None,
    line: int | None,
    is_agreed: bool,
    well: str | None = None,
) -> None:
    config = load_config(path)
    output, rule = _chosen_output(config, output), _chosen_rule(config, rule, well)
    options, is_plate = config.outputs[output], config.plate is not None
    for warning in output_warnings({output: options}, config.source, config.blanking, is_plate):
        say(f"warning: {warning}")
    route = _route(config, output, rule, well)
    if output == "ttl" and line == route - 1:
        raise UserError(
            f"--input-line {line} is the software event of [ttl] itself, which is stamped early; "
            "wire the pulse back to a digital input with another number"
        )
    if line is not None and line not in (lines := _INPUTS.get(config.source["kind"], [line])):
        inputs = f"only the digital inputs {listed(list(lines))}" if lines else "no digital inputs"
        raise UserError(
            f"nothing was sent, since the source {config.source['kind']} has {inputs}; "
            "change --input-line or leave it out"
        )
    if not is_agreed:
        whither = f" to well {well}" * is_plate
        _ask(f"Send one pulse through [{output}]{whither}? Whatever is connected to it will stimulate.")
    with closing(open_output(output, options, is_plate)) as thread:
        _wait_until_connected(thread, output, options.get("boot_s", 0.0))
        if line is None:
            thread.send(_trigger(rule, well, 0.0))
            _report_delivery(thread)
        else:
            _time_the_loop(config, thread, rule, well, line)
        time.sleep(max(_HOLD_S, options.get("pulse_s", 0.0), options.get("train_s", 0.0)))  # Closing cuts it.


def _chosen_output(config: Config, name: str | None) -> str:
    if name in config.outputs or (name is None and len(config.outputs) == 1):
        return name or next(iter(config.outputs))
    if not config.outputs:
        raise UserError("the config has no output; add a table such as [ttl] or [serial]")
    raise UserError(f"the config has the outputs {listed(list(config.outputs))}; name one with --output")


def _chosen_rule(config: Config, name: str | None, well: str | None) -> str:
    if (config.plate is None) != (well is None):
        advice = "name the well with --well" if config.plate else "leave out --well"
        raise UserError(f"the config has {'a' if config.plate else 'no'} [plate]; {advice}")
    if config.plate and well is not None:
        config.plate.check_names([well], "--well")
    names = [rule.name for rule in config.trigger if rule.serves(well)]
    if name is not None and name not in names:
        whose = "the config" if well is None else f"well {well}"
        raise UserError(f"--rule {name!r} is no trigger of {whose}; {nearest(name, names)}")
    return name or next(iter(names), "test")


def _route(config: Config, output: str, rule: str, well: str | None) -> Any:
    """The pulse's line, channel or text, where the output has such."""
    if not issubclass(kind := OUTPUT_KINDS[output], RoutedOutput):
        return None
    try:
        return kind(**config.outputs[output]).routes.of(rule, well)
    except DeliveryError:
        raise UserError(
            f"nothing was sent, since {output}.{kind.routes_key} has no entry for well {well}; add one"
        ) from None


def _ask(question: str) -> None:
    print(f"{question} [y/N] ", end="", flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise UserError("nothing was sent; answer y, or give --yes")


def _wait_until_connected(thread: OutputThread, output: str, start_s: float) -> None:
    give_up_at_s = time.perf_counter() + _PATIENCE_S + start_s
    while not thread.is_connected:
        if (problem := thread.health().problem) or time.perf_counter() > give_up_at_s:
            raise UserError(f"nothing was sent; {output}: {problem or 'it does not answer'}")
        time.sleep(0.01)


def _trigger(rule: str, well: str | None, time_s: float) -> Message:
    return TriggerHeader(
        rule, time_s, decided_s=time_s, value=1.0, sent_unix_s=time.time(), well=well, seq=0
    ).message()


def _report_delivery(thread: OutputThread) -> None:
    give_up_at_s = time.perf_counter() + _PATIENCE_S
    while not (reports := thread.deliveries()):
        if time.perf_counter() > give_up_at_s:
            raise UserError("the output does not return; the pulse may or may not have been sent")
        time.sleep(0.001)
    (report,) = reports
    if report.result == "failed":
        raise UserError(f"the pulse failed: {report.detail}")
    detail = report.detail and f"; {report.detail}"
    say(f"{report.output}: {report.result} after {1000 * report.delay_s:.1f} ms{detail}")


def _time_the_loop(config: Config, thread: OutputThread, rule: str, well: str | None, line: int) -> None:
    """The pulse is sent as a trigger would be: on a fresh block, once that has been through the pipeline."""
    config = replace(config, outputs={}, trigger=tuple(replace(own, armed=False) for own in config.trigger))
    for _ in warm_up(config):
        pass
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_source(config.source, config.plate is not None)))
        pipeline = stack.enter_context(Pipeline(config, lambda _: None, lambda: 0.0))
        sent_at_s, block_s = _await_fresh_block(source, pipeline, line)
        thread.send(_trigger(rule, well, sent_at_s))
        rise_s = _await_rise(source, line, sent_at_s)
    _report_delivery(thread)
    if rise_s is None:
        raise UserError(f"line {line} did not rise; check the wire, and --input-line, which counts from 0")
    loop_ms = 1000 * (rise_s - sent_at_s)
    say(f"the loop took {loop_ms:.2f} ms on the rig's clock, from a block's last sample to the pulse")
    say(f"from its first sample it took {loop_ms + 1000 * block_s:.2f} ms; a rule adds its own delay_s")


def _items(source: Source, duration_s: float) -> Iterator[tuple[Item, bool]]:
    """Each item, and whether the source had nothing waiting before it."""
    until_s = time.perf_counter() + duration_s
    while time.perf_counter() < until_s:
        waiting = source.read(0)
        for item in waiting or source.read(0.1):
            if isinstance(item, Notice | Malformed):
                say(f"warning: {item.text if isinstance(item, Notice) else item.cause}")
            else:
                yield item, not waiting


def _rises_s(item: Item, line: int) -> list[float]:
    return item.time_s[(item.line == line) & (item.state > 0)].tolist() if isinstance(item, Events) else []


def _await_fresh_block(source: Source, pipeline: Pipeline, line: int) -> tuple[float, float]:
    """Returns its end, and its length."""
    first_s = last_s = None
    for item, is_fresh in _items(source, _PATIENCE_S):
        if _rises_s(item, line):
            raise UserError(f"nothing was sent, since line {line} rises by itself; use a quiet input")
        pipeline.update(item)
        if isinstance(item, Voltage | SpikeBlock):
            until_s = item.until_s if isinstance(item, SpikeBlock) else _end_s(item)
            if is_fresh and first_s is not None and last_s is not None and until_s > first_s + _QUIET_S:
                return until_s, until_s - last_s
            first_s, last_s = until_s if first_s is None else min(first_s, until_s), until_s
    raise UserError(f"nothing was sent, since no live data came from {source.description}; start the rig")


def _end_s(voltage: Voltage) -> float:
    return (voltage.first_sample + len(voltage.samples)) / voltage.sample_rate_hz


def _await_rise(source: Source, line: int, after_s: float) -> float | None:
    for item, _ in _items(source, _RETURN_S):
        if isinstance(item, Break | End):
            break
        if rises_s := [rise_s for rise_s in _rises_s(item, line) if rise_s >= after_s]:
            return rises_s[0]
    return None
