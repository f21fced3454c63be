import subprocess
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.kinds import open_output
from synchroscope.stream._outputs.mqtt import _STATUS_KEYS
from synchroscope.stream._outputs.mqtt_summary import RecentMeans
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import GapHeader, Status
from tests.stream.outputs.mosquitto import broker, listener
from tests.stream.outputs.reports import results, trigger
from tests.support import free_port, program, wait_for

STATUS, TRIGGER = "synchroscope/status", "synchroscope/trigger"


def measure(topic, rows, epoch=0, **header):
    return Message(topic, {"epoch": epoch, **header}, np.array(rows, TABLES[topic.rpartition("/")[2]]))


def patient_output(port, **keys):
    return closing(open_output("mqtt", {"port": port, "max_delay_s": 30, **keys}))


def test_a_summary_is_each_measures_mean_over_its_last_window():
    summary = RecentMeans(window_s=2.0)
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
    assert result.pop("too_few_spikes") is True
    assert result == {"epoch": 1, "window_s": 2, "subsets": {}, "spike_sync": {"mean": 0, "until_s": 0.2}}


@pytest.mark.slow
def test_triggers_summaries_and_a_retained_status(tmp_path):
    with broker(tmp_path, port := free_port()):
        with listener(port) as heard, patient_output(port, prefix="lab/rig 1") as output:
            output.observe(Message("status", {"state": "running", "noise_uv": [5.0], "lag_s": float("nan")}))
            wait_for(lambda: any(status["state"] == "running" for status in heard("lab/rig 1/status")))
            output.observe(Message("decision", {"name": "sham", "outcome": "sham"}))
            output.send(trigger("a/+/#"))
            output.observe(measure("subset/#/spike_sync", [(0.5, 0, 1.0)], frontier_s=1.0))
            (summary,) = wait_for(lambda: heard("lab/rig 1/summary"))
            assert summary["subsets"]["#"]["spike_sync"]["mean"] == 1
            assert heard("lab/rig 1/trigger") == [{"v": 1, **trigger("a/+/#").header}]
        assert (output.health().problem, output.health().dropped) == ("", 0)
        with listener(port) as heard:
            assert wait_for(lambda: heard("lab/rig 1/status")) == [{"v": 1, "state": "stopped"}]
            assert heard("lab/rig 1/trigger") == []


def test_the_status_is_made_of_keys_of_the_engines():
    assert set(_STATUS_KEYS) <= set(Status.__struct_fields__)


@pytest.mark.slow
def test_it_outlives_the_broker_and_delivers_nothing_late(tmp_path):
    with patient_output(port := free_port()) as output:
        for outage in (1, 2):
            wait_for(lambda: output.health().problem)
            for _ in range(1000):
                output.send(trigger("late"))
            wait_for(lambda outage=outage: output.health().dropped == 1000 * outage)
            with broker(tmp_path, port), listener(port) as heard:
                wait_for(lambda: not output.health().problem)
                output.send(trigger("fresh"))
                assert [message["name"] for message in wait_for(lambda: heard(TRIGGER))] == ["fresh"]


@pytest.mark.slow
def test_a_frozen_broker_is_noticed(tmp_path):
    with broker(tmp_path, port := free_port()) as process, patient_output(port) as output:
        with listener(port) as heard:
            wait_for(lambda: heard(STATUS))
        psutil.Process(process.pid).suspend()
        wait_for(lambda: output.health().problem)
        output.send(trigger("late"))
        wait_for(lambda: output.health().dropped == 1)
        psutil.Process(process.pid).resume()
        wait_for(lambda: not output.health().problem)


@pytest.mark.slow
def test_a_stop_that_meets_an_acknowledgement_is_still_clean(tmp_path, monkeypatch):
    monkeypatch.setattr("synchroscope.stream._outputs.mqtt_session._STATUS_S", 0)
    with broker(tmp_path, port := free_port(), "allow_anonymous true\nset_tcp_nodelay true"):
        for _ in range(20):
            with patient_output(port) as output:
                wait_for(lambda output=output: output.is_connected)
            assert not output.is_connected
        with listener(port) as heard:
            assert wait_for(lambda: heard(STATUS)) == [{"v": 1, "state": "stopped"}]


@pytest.mark.slow
def test_a_killed_engine_leaves_its_will(tmp_path):
    port = free_port()
    code = (
        f"from synchroscope.stream._outputs.kinds import *; open_output('mqtt', dict(port={port})); input()"
    )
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


@pytest.mark.slow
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
        with patient_output(port, tls=True, ca_file=cert) as output:
            wait_for(lambda: "Not authorized" in output.health().problem)
            assert "wr0ng" not in repr(output.health())
        monkeypatch.setenv("SYNCHROSCOPE_MQTT_PASSWORD", "s3cret")
        with patient_output(port, tls=True) as output:
            wait_for(lambda: "certificate verify failed" in output.health().problem)
        assert heard(STATUS) == []
        with patient_output(mutual_port, tls=True, ca_file=cert, cert_file=cert, key_file=key) as output:
            wait_for(lambda: heard(STATUS))
            output.send(trigger("sealed"))
            assert wait_for(lambda: heard(TRIGGER))[0]["name"] == "sealed"


@pytest.mark.parametrize(
    "keys",
    [
        *({"prefix": prefix} for prefix in ("", "a/#", "+", "$SYS", "a\0")),
        *[
            {"port": 70_000},
            {"host": "mqtt://broker"},
            {"summary_s": 0},
            {"client_id": ""},
            {"tls": False, "ca_file": "ca.pem"},
        ],
        {"ca_file": "absent.pem", "tls": True},
        {"cert_file": "absent.pem", "tls": True},
    ],
)
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"mqtt.{next(iter(keys))}"):
        open_output("mqtt", keys)


def test_a_summary_leaves_out_blanking_and_shared_noise():
    def gap(cause, start_s, end_s, subset=None):
        return GapHeader(start_s, end_s, cause, "", subset=subset).message()

    spikes = [(0.5, 0, 0.0), (1.5, 0, 0.5), (3.2, 0, 1.0)]
    result = RecentMeans(window_s=4.0).update(
        [
            gap("blanked", 1.0, 2.0),
            gap("shared_noise", 3.0, 3.5, "a"),
            measure("spike_distance", [(0, 4, 0.0, 0.8, 2)], frontier_s=4.0),
            *(measure(f"subset/{name}/spike_sync", spikes, frontier_s=4.0) for name in "ab"),
        ]
    )
    assert result["spike_distance"]["mean"] == pytest.approx((0.1 + 0.5 + 0.75 * 0.5) / 2.5)
    assert [result["subsets"][name]["spike_sync"]["mean"] for name in "ab"] == [0, 0.5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rights", "result"),
    [
        ("topic readwrite #", "confirmed"),
        ("topic write #", "confirmed"),
        (f"topic readwrite {STATUS}", "failed"),
        (f"topic write {STATUS}", "failed"),
        ("topic read #", "failed"),
    ],
)
def test_an_access_list_decides_the_result(rights, result, tmp_path):
    (tmp_path / "acl").write_text(f"{rights}\n")
    settings = f"allow_anonymous true\nallow_zero_length_clientid false\nacl_file {tmp_path / 'acl'}"
    with broker(tmp_path, port := free_port(), settings), patient_output(port) as output:
        wait_for(lambda: output.is_connected)
        output.send(trigger("first"))
        output.send(trigger("second"))
        assert results(output, 2) == [result, result]
        assert ("access list" in output.health().problem) == (result == "failed")


@pytest.mark.slow
def test_a_stated_client_id_is_used(tmp_path):
    settings = "allow_anonymous true\nclientid_prefixes lab-"
    with broker(tmp_path, port := free_port(), settings):
        with patient_output(port) as output:
            wait_for(lambda: "client_id" in output.health().problem)
        with patient_output(port, client_id="lab-1") as output:
            output.send(trigger("volley"))
            assert results(output, 1) == ["confirmed"]
