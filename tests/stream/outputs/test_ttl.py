import time
from contextlib import closing

import pytest
import zmq

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.kinds import open_output, output_warnings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Health
from tests.stream.outputs.network_events import NetworkEvents
from tests.stream.outputs.reports import results, trigger
from tests.stream.sources.plugins import bound
from tests.support import free_address, wait_for

OLD_KEYS = ("Channel", "on")


def patient_output(address, **keys):
    """Limits that a loaded machine cannot trip."""
    return closing(open_output("ttl", {"address": address, "max_delay_s": 30, "reply_timeout_s": 30, **keys}))


@pytest.mark.parametrize("old_keys", [False, True])
def test_lines_are_lowered_at_the_start_pulsed_by_rule_and_lowered_at_the_end(old_keys):
    with NetworkEvents(free_address(), OLD_KEYS if old_keys else ("Line", "State")) as plugin:
        with patient_output(plugin.address, line=2, lines={"burst": 5}, old_keys=old_keys) as output:
            wait_for(lambda: plugin.commands == [(2, 0), (5, 0)])
            output.observe(Message("decision", {"name": "volley", "outcome": "sham"}))
            output.send(trigger("burst"))
            wait_for(lambda: len(plugin.commands) == 4)
            output.send(trigger())
            wait_for(lambda: len(plugin.commands) == 6)
        assert plugin.commands[2:] == [(5, 1), (5, 0), (2, 1), (2, 0), (2, 0), (5, 0)]
        assert plugin.times_s[3] - plugin.times_s[2] >= 0.03
        assert output.health() == Health(plugin.address)
        assert results(output, 2) == ["confirmed", "confirmed"]


def test_a_high_line_drops_its_own_triggers_only_and_closing_lowers_it():
    with NetworkEvents(free_address()) as plugin:
        with patient_output(plugin.address, lines={"burst": 2}, pulse_s=60) as output:
            wait_for(lambda: len(plugin.commands) == 2)
            for name in ("volley", "volley", "burst"):
                output.send(trigger(name))
            wait_for(lambda: len(plugin.commands) == 4)
        assert plugin.commands[2:] == [(1, 1), (2, 1), (1, 0), (2, 0)]
        assert output.health().dropped == 1


@pytest.mark.slow
def test_nothing_is_kept_for_an_absent_plugin_and_each_return_lowers_the_line():
    address = free_address()
    with patient_output(address, line=3, reply_timeout_s=2) as output:
        for visit in (1, 2):
            wait_for(lambda: output.health().problem)
            for _ in range(1000):
                output.send(trigger())
            wait_for(lambda visit=visit: output.health().dropped == 1000 * visit)
            assert results(output, 1000) == ["failed"] * 1000
            with NetworkEvents(address) as plugin:
                wait_for(lambda: not output.health().problem)
                assert plugin.commands == [(3, 0)]
                output.send(trigger())
                wait_for(lambda plugin=plugin: plugin.n_requests == 6)
                assert plugin.commands == [(3, 0), (3, 1), (3, 0)]
                assert results(output, 1) == ["confirmed"]


@pytest.mark.slow
def test_a_missed_reply_is_recovered_from_and_what_queued_behind_it_is_dropped():
    with (
        NetworkEvents(free_address()) as plugin,
        patient_output(plugin.address, reply_timeout_s=0.5) as output,
    ):
        wait_for(lambda: plugin.n_requests == 2)
        plugin.responsive.clear()
        output.send(trigger())
        output.send(trigger())
        wait_for(lambda: output.health().dropped == 2)
        assert "Line 1 may be high" in output.health().problem
        assert results(output, 2) == ["unconfirmed", "failed"]
        plugin.responsive.set()
        wait_for(lambda: not output.health().problem)
        assert (plugin.commands.count((1, 1)), plugin.commands[-1]) == (1, (1, 0))
        output.send(trigger())
        wait_for(lambda: plugin.commands.count((1, 1)) == 2)


@pytest.mark.parametrize(
    ("plugin_keys", "output_keys", "advice"),
    [
        ({"keys": OLD_KEYS}, {}, "old_keys = true"),
        ({}, {"old_keys": True}, "old_keys = false"),
        ({"n_lines": 8}, {"line": 9}, "choose a line"),
    ],
)
def test_a_wrong_echo_is_explained_and_nothing_rises(plugin_keys, output_keys, advice):
    with (
        NetworkEvents(free_address(), **plugin_keys) as plugin,
        patient_output(plugin.address, **output_keys) as output,
    ):
        wait_for(lambda: advice in output.health().problem)
        output.send(trigger())
        wait_for(lambda: output.health().dropped == 1)
    assert not any(state for _, state in plugin.commands)


@pytest.mark.slow
def test_the_zmq_interface_on_the_port_is_explained():
    address = free_address()
    with bound(zmq.PUB, address), patient_output(address) as output:
        wait_for(lambda: "ZMQ Interface holds 5556" in output.health().problem)
    address = free_address()
    with bound(zmq.REP, address) as heartbeats, patient_output(address, reply_timeout_s=2) as output:
        heartbeats.recv()
        heartbeats.send(b"JSON message could not be read")
        wait_for(lambda: "heartbeat port" in output.health().problem)


def test_a_pulse_that_a_stopped_gui_throws_away_is_counted():
    with NetworkEvents(free_address()) as plugin, patient_output(plugin.address) as output:
        wait_for(lambda: plugin.n_requests == 2)
        plugin.acquiring = False
        output.send(trigger())
        wait_for(lambda: output.health().dropped == 1)
        assert "not acquiring" in output.health().problem
        plugin.acquiring = True
        wait_for(lambda: not output.health().problem)


@pytest.mark.parametrize(
    "keys",
    [{"line": 0}, {"lines": {"a": 257}}, {"pulse_s": 0}, {"max_delay_s": float("nan")}, {"address": "rig"}],
)
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"ttl.{next(iter(keys))}"):
        open_output("ttl", keys)


def test_a_late_answer_is_recorded_as_late():
    with NetworkEvents(free_address()) as plugin, patient_output(plugin.address, max_delay_s=0.25) as output:
        wait_for(lambda: plugin.n_requests == 2)
        plugin.responsive.clear()
        output.send(trigger("volley", seq=7))
        time.sleep(0.3)
        plugin.responsive.set()
        (report,) = wait_for(output.deliveries)
    assert report.delay_s >= 0.3
    expected = {"output": "ttl", "result": "late", "trigger_seq": 7, "time_s": 1.5, "decided_s": 1.51}
    assert report.as_dict().items() >= expected.items()


@pytest.mark.slow
def test_all_lines_are_lowered_when_acquisition_resumes():
    with (
        NetworkEvents(free_address()) as plugin,
        patient_output(plugin.address, lines={"burst": 2}, pulse_s=0.3) as output,
    ):
        plugin.stops_after = (1, 1)
        output.send(trigger())
        wait_for(lambda: (1, 1) in plugin.commands and plugin.commands[-1] == (1, 0))
        n_before = len(plugin.commands)
        plugin.acquiring = True
        wait_for(lambda: plugin.commands[n_before:] == [(1, 0), (2, 0)])


@pytest.mark.parametrize(
    ("keys", "blanking", "words"),
    [
        ({"address": "tcp://127.0.0.1:5556"}, {}, "ZMQ Interface holds"),
        ({"address": "tcp://localhost:5557"}, {}, "ZMQ Interface holds"),
        ({"pulse_s": 30}, {}, "write 0.03"),
        ({}, {"after_ttl_s": 0.005}, "wire the pulse back"),
        ({"line": 2}, {"after_ttl_s": 0.005, "ttl_lines": (1,)}, "wire the pulse back"),
        ({"line": 2}, {"after_ttl_s": 0.005, "ttl_lines": (2,)}, "counts from 1"),
        ({"line": 2}, {"after_ttl_s": 0.005, "ttl_lines": (5,)}, None),
        ({"address": "tcp://other-rig:5556"}, {}, None),
    ],
)
def test_settings_that_clash_get_a_warning(keys, blanking, words):
    source = {"kind": "open-ephys", "address": "tcp://127.0.0.1:5556"}
    outputs = {"ttl": {"address": "tcp://127.0.0.1:5566", **keys}}
    warnings = output_warnings(outputs, source, BlankingSettings(**blanking))
    assert [words in warning for warning in warnings] == [True] * bool(words)
