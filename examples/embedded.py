"""The pipeline inside your own acquisition loop, with no sockets."""

from synchroscope.stream import Message, Pipeline, Simulator, load_config

config = load_config({"trigger": [{"name": "volley", "measure": "spike_sync", "above": 0.7, "armed": True}]})


def react(message: Message) -> None:
    if message.topic == "trigger":
        print(f"volley at {message.header['time_s']:.4f} s, certain at {message.header['decided_s']:.4f} s")


with Pipeline(config, react) as pipeline:
    for chunk in Simulator(n_channels=32, story="volleys").chunks(0.001, duration_s=5.0):
        pipeline.update(chunk)  # A Voltage(samples, first_sample, sample_rate_hz).
    pipeline.finish()
    print(pipeline.status()["values"])
