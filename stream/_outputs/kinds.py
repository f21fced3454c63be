"""The outputs by the name of their table in the config."""

from collections.abc import Iterator, Mapping
from typing import Any

from synchroscope.stream._core.arguments import Kinds
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.base import BaseOutput, Output
from synchroscope.stream._outputs.intan import IntanOutput
from synchroscope.stream._outputs.mqtt import MqttOutput
from synchroscope.stream._outputs.osc import OscOutput
from synchroscope.stream._outputs.pulse_pal import PulsePalOutput
from synchroscope.stream._outputs.routes import RoutedOutput
from synchroscope.stream._outputs.serial import SerialOutput
from synchroscope.stream._outputs.spikeglx import SpikeGlxOutput
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._outputs.ttl import TtlOutput
from synchroscope.stream._outputs.user_code import PluginOutput

Tables = Mapping[str, Mapping[str, Any]]

OUTPUTS: dict[str, type[BaseOutput | Output]] = {
    "ttl": TtlOutput,
    "mqtt": MqttOutput,
    "serial": SerialOutput,
    "pulse_pal": PulsePalOutput,
    "osc": OscOutput,
    "spikeglx": SpikeGlxOutput,
    "intan": IntanOutput,
}
OUTPUT_KINDS = Kinds("synchroscope.outputs", OUTPUTS)


def build_output(name: str, options: Mapping[str, Any], is_plate: bool = False) -> BaseOutput:
    output: BaseOutput | Output = OUTPUT_KINDS[name](**options)
    if not isinstance(output, BaseOutput):
        return PluginOutput(name, output)
    if is_plate and isinstance(output, RoutedOutput):
        output.routes.go_by_well(f"{name}.{output.routes_key}")
    return output


def open_output(name: str, options: Mapping[str, Any], is_plate: bool = False) -> OutputThread:
    return OutputThread(name, build_output(name, options, is_plate))


def route_tables(outputs: Tables) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each output's table by rule or by well, after the name of its key."""
    for name, options in outputs.items():
        if issubclass(kind := OUTPUT_KINDS[name], RoutedOutput):
            yield f"{name}.{kind.routes_key}", options[kind.routes_key] or {}


def output_warnings(
    outputs: Tables, source: Mapping[str, Any], blanking: BlankingSettings, is_plate: bool = False
) -> list[str]:
    """Also refuses bad settings. It opens nothing, so plug-ins, whose constructors may, are passed over."""
    names = [name for name in outputs if issubclass(OUTPUT_KINDS[name], BaseOutput)]
    built_in = [build_output(name, outputs[name], is_plate) for name in names]
    warnings = [warning for output in built_in for warning in output.warnings(source, blanking)]
    if is_plate and outputs and blanking.after_ttl_s and blanking.wells is None:
        warnings.append(
            "blanking.after_ttl_s blanks every well after any well's stimulus; give each its own input in "
            "blanking.wells, as in { A1 = [0], A2 = [1] }"
        )
    return warnings
