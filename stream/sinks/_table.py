"""The optional sinks by the name of their table in the config."""

from synchroscope.stream.sinks._mqtt import MqttSink
from synchroscope.stream.sinks._sink import Sink
from synchroscope.stream.sinks._ttl import TtlSink

SINKS: dict[str, type[Sink]] = {"ttl": TtlSink, "mqtt": MqttSink}
