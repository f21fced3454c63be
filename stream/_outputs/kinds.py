"""The outputs by the name of their table in the config."""

from collections.abc import Mapping
from typing import Any

from synchroscope.stream._core.arguments import Kinds
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.base import BaseOutput, Output
from synchroscope.stream._outputs.intan import IntanOutput
from synchroscope.stream._outputs.mqtt import MqttOutput
from synchroscope.stream._outputs.osc import OscOutput
from synchroscope.stream._outputs.pulse_pal import PulsePalOutput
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


def open_output(name: str, options: Mapping[str, Any]) -> OutputThread:
    output = OUTPUT_KINDS[name](**options)
    return OutputThread(name, output if isinstance(output, BaseOutput) else PluginOutput(name, output))


def output_warnings(outputs: Tables, source: Mapping[str, Any], blanking: BlankingSettings) -> list[str]:
    """Also refuses bad settings. It opens nothing, so plug-ins, whose constructors may, are passed over."""
    kinds = [(OUTPUT_KINDS[name], options) for name, options in outputs.items()]
    built_in = [kind(**options) for kind, options in kinds if issubclass(kind, BaseOutput)]
    return [warning for output in built_in for warning in output.warnings(source, blanking)]
