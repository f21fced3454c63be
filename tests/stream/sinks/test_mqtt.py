import subprocess
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest

from synchroscope.stream._errors import UserError
from synchroscope.stream._wire import TABLES, Message
from synchroscope.stream.sinks._mqtt import MqttSink
from synchroscope.stream.sinks._summary import Summary
from tests.stream.sinks.mosquitto import broker, listener
from tests.support import free_port, program, wait_for

STATUS, TRIGGER = "synchroscope/status", "synchroscope/trigger"


def trigger(name):
    return Message("trigger", {"name": name, "time_s": 1.5, "epoch": 0, "seq": 0})


def measure(topic, rows, epoch=0, **header):
    return Message(topic, {"epoch": epoch, **header}, np.array(rows, TABLES[topic.rpartition("/")[2]]))


def patient_sink(port, **keys):
    return closing(MqttSink(port=port, max_delay_s=30, **keys))


def test_a_summary_is_each_measures_mean_over_its_last_window():
    summary = Summary(window_s=2.0)
    summary.update([measure("spike_distance", [(0, 1, 0.9, 0.9, 2), (1, 3, 0.0, 0.4, 2)], frontier_s=3.0)])
    result = summary.update(
        [
            measure("spike_distance", [(3, 3.5, np.nan, np.nan, 1), (3.5, 4, 0.6, 0.6, 2)], frontier_s=4.0),
            measure("spike_sync", [(0.5, 0, 0.0), (2.5, 0, 1.0), (2.6, 1, 0.5)], frontier_s=3.0),
            measure("subset/a+#/causal_spike_distance", [(4.0, 0.25, 2)]),
            measure("isi_distance", [], frontier_s=4.0),
        ]
    )
    assert result["spike_distance"] == {"mean": pytest.approx((0.3 * 1 + 0.6 * 0.5) / 1.5), "until_s": 4}
    assert result["spike_sync"] == {"mean": 0.75, "until_s": 3}
    assert result["subsets"] == {"a+#": {"causal_spike_distance": {"mean": 0.25, "until_s": 4}}}
    assert result["isi_distance"]["mean"] is None
    result = summary.update([measure("spike_sync", [(0.1, 0, 0.0)], epoch=1, frontier_s=0.2)])
    assert result == {"epoch": 1, "window_s": 2, "subsets": {}, "spike_sync": {"mean": 0, "until_s": 0.2}}


def test_triggers_summaries_and_a_retained_status(tmp_path):
    with broker(tmp_path, port := free_port()):
        with listener(port) as heard, patient_sink(port, prefix="lab/rig 1") as sink:
            sink.send(Message("status", {"state": "running", "noise_uv": [5.0], "lag_s": float("nan")}))
            wait_for(lambda: any(status["state"] == "running" for status in heard("lab/rig 1/status")))
            sink.send(Message("decision", {"name": "sham", "outcome": "sham"}))
            sink.send(trigger("a/+/#"))
            sink.send(measure("subset/#/spike_sync", [(0.5, 0, 1.0)], frontier_s=1.0))
            (summary,) = wait_for(lambda: heard("lab/rig 1/summary"))
            assert summary["subsets"]["#"]["spike_sync"]["mean"] == 1
            assert heard("lab/rig 1/trigger") == [{"v": 1, **trigger("a/+/#").header}]
        assert (sink.health().problem, sink.health().dropped) == ("", 0)
        with listener(port) as heard:
            assert wait_for(lambda: heard("lab/rig 1/status")) == [{"v": 1, "state": "stopped"}]
            assert heard("lab/rig 1/trigger") == []


def test_it_outlives_the_broker_and_delivers_nothing_late(tmp_path):
    with patient_sink(port := free_port()) as sink:
        for outage in (1, 2):
            wait_for(lambda: sink.health().problem)
            for _ in range(1000):
                sink.send(trigger("late"))
            wait_for(lambda outage=outage: sink.health().dropped == 1000 * outage)
            with broker(tmp_path, port), listener(port) as heard:
                wait_for(lambda: not sink.health().problem)
                sink.send(trigger("fresh"))
                assert [message["name"] for message in wait_for(lambda: heard(TRIGGER))] == ["fresh"]


def test_a_frozen_broker_is_noticed(tmp_path):
    with broker(tmp_path, port := free_port()) as process, patient_sink(port) as sink:
        with listener(port) as heard:
            wait_for(lambda: heard(STATUS))
        psutil.Process(process.pid).suspend()
        wait_for(lambda: sink.health().problem)
        sink.send(trigger("late"))
        wait_for(lambda: sink.health().dropped == 1)
        psutil.Process(process.pid).resume()
        wait_for(lambda: not sink.health().problem)


def test_a_killed_engine_leaves_its_will(tmp_path):
    port = free_port()
    code = f"from synchroscope.stream.sinks._mqtt import MqttSink; MqttSink(port={port}); input()"
    with broker(tmp_path, port):
        with (
            listener(port) as heard,
            subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as engine,
        ):
            wait_for(lambda: heard(STATUS))
            engine.kill()
            wait_for(lambda: heard(STATUS)[-1]["state"] == "offline")
        with listener(port) as heard:
            assert wait_for(lambda: heard(STATUS)) == [{"v": 1, "state": "offline"}]


def test_tls_with_certificates_and_a_password(tmp_path, monkeypatch):
    cert, key, passwords = (str(tmp_path / name) for name in ("cert.pem", "key.pem", "passwords"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    for command in (
        [
            program("openssl"),
            *request.split(),
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            key,
            "-out",
            cert,
        ],
        [program("mosquitto_passwd"), "-b", "-c", passwords, "rig", "s3cret"],
    ):
        subprocess.run(command, check=True, capture_output=True)
    port, mutual_port = free_port(), free_port()
    files = f"certfile {cert}\nkeyfile {key}\ncafile {cert}\n"
    settings = (
        f"{files}password_file {passwords}\nlistener {mutual_port} 127.0.0.1\n{files}require_certificate true"
    )
    monkeypatch.setenv("SYNCHROSCOPE_MQTT_USERNAME", "rig")
    with broker(tmp_path, port, settings), listener(port, cert, ("rig", "s3cret")) as heard:
        monkeypatch.setenv("SYNCHROSCOPE_MQTT_PASSWORD", "wr0ng")
        with patient_sink(port, tls=True, ca_file=cert) as sink:
            wait_for(lambda: "Not authorized" in sink.health().problem)
            assert "wr0ng" not in repr(sink.health())
        monkeypatch.setenv("SYNCHROSCOPE_MQTT_PASSWORD", "s3cret")
        with patient_sink(port, tls=True) as sink:
            wait_for(lambda: "certificate verify failed" in sink.health().problem)
        assert heard(STATUS) == []
        with patient_sink(mutual_port, tls=True, ca_file=cert, cert_file=cert, key_file=key) as sink:
            wait_for(lambda: heard(STATUS))
            sink.send(trigger("sealed"))
            assert wait_for(lambda: heard(TRIGGER))[0]["name"] == "sealed"


@pytest.mark.parametrize(
    "keys",
    [
        *({"prefix": prefix} for prefix in ("", "a/#", "+", "$SYS", "a\0")),
        *[{"port": 70_000}, {"host": "mqtt://broker"}, {"summary_s": 0}, {"tls": False, "ca_file": "ca.pem"}],
        {"ca_file": "absent.pem", "tls": True},
        {"cert_file": "absent.pem", "tls": True},
    ],
)
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"mqtt.{next(iter(keys))}"):
        MqttSink(**keys)
