"""Recorded runs that are made without an engine."""

from synchroscope.stream import Message, Pipeline, Voltage, load_config
from synchroscope.stream._config import with_drawn_seeds
from synchroscope.stream._wire.messages import typed
from synchroscope.stream.recording._recorder import Recorder


def recorded(folder, tables, steps, lag_s=None, raw=False, keeps=lambda _: True):
    """Each step is an item, a function of the pipeline, or a message of the engine's own."""
    config = with_drawn_seeds(load_config(tables))
    recorder, epochs = Recorder(folder, config.to_toml(), raw=raw), [0]

    def emit(message):
        epochs.append(message.header["epoch"])
        if keeps(message):
            recorder.send(message)

    with Pipeline(config, emit, lag_s) as pipeline:
        for step in steps:
            if isinstance(step, Message):
                pipeline._loop.outbox.send(typed(step))
            elif callable(step):
                step(pipeline)
            else:
                pipeline.update(step)
            if raw and isinstance(step, Voltage):
                recorder.send_voltage(step, epochs[-1])
        pipeline.finish()
    recorder.close()
    return recorder.path
