"""An `external` rule: another program proposes, and the engine applies every safeguard."""

import json
from contextlib import closing

import numpy as np
import pytest

from synchroscope.stream import Pipeline, UserError, analyze, load_config, open_recording
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._wire.control import send_datagram
from synchroscope.stream.client import Control
from tests.live import engine_thread, tables
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, decisions, firing, outcomes, piped
from tests.stream.wired import replayed, rig_for, send
from tests.support import wait_for

DECODER = {"name": "decoder", "kind": "external", "armed": True}
QUICK = {"measures": {"causal": False}, "chance": {"enabled": False}}
ITEMS = blocks(firing(4, 6, 5), 4, 6)


def proposing(at_s, answers, changes=()):
    """The blocks, with a proposal at each of these watermarks, after any change that is listed for it."""
    for item in ITEMS:
        yield item
        yield from (change for time_s, change in changes if time_s == round(item.until_s, 1))
        for _ in range(at_s.count(round(item.until_s, 1))):
            yield lambda pipeline: answers.append(pipeline.propose("decoder"))


def test_every_proposal_gets_an_outcome_at_once_and_a_replay_repeats_them(tmp_path):
    gate = {"signal": "speed", "below": 4, "max_age_s": 10}
    rule = DECODER | {"lockout_s": 0.25, "max_total": 3, "blank_s": 0.02, "only_while": [gate]}
    changes = [
        *(
            (time_s, lambda own, value=value: own.signal("speed", value))
            for time_s, value in [(0.1, 0), (2, 9), (2.1, 0)]
        ),
        (2.5, Artifact(2.46, 2.47, "artifact")),
        (3.0, Artifact(2.9, 3.1, "shared_noise")),
        (4.0, Pipeline.disarm),
        (4.1, Pipeline.arm),
    ]
    expected = {0.2: "artifact", 1.0: "fired", 1.2: "locked_out", 2.0: "gated", 2.1: "fired", 2.5: "artifact"}
    expected |= {3.0: "shared_noise", 4.0: "disarmed", 4.5: "fired", 5.0: "limit"}
    answers = []
    run = recorded(tmp_path, QUICK | {"trigger": [rule]}, proposing(list(expected), answers, changes))
    assert answers == list(expected.values())
    recording = open_recording(run)
    assert recording.table("trigger")["decided_s"] == pytest.approx([1.0, 2.1, 4.5])
    assert recording.table("proposal")["time_s"] == pytest.approx(list(expected))
    assert [own[-1] for own in replayed(tmp_path)] == answers
    assert not analyze(run, load_config({"trigger": [VOLLEY | {"name": "decoder"}]}), n_surrogates=0)[
        "decisions"
    ]


def test_proposals_are_treated_and_can_trip():
    treatments = [{"name": "late", "delay_s": 0.15}, {"name": "sham", "sham": True}]
    config = QUICK | {"trigger": [DECODER | {"treatments": treatments}], "safety": {"trip_per_minute": 1}}
    answers = []
    heard = piped(config, proposing([1.0, 2.0, 3.0, 4.0, 5.0], answers))
    assert sorted(answers[:2]) == ["sham", "waiting"]
    assert [own for own in outcomes(heard) if own != "sham"][:3] == ["fired", "tripped", "disarmed"]


def test_a_proposal_on_late_data_or_after_its_end_is_stale_and_on_record(tmp_path):
    answers = []
    piped(QUICK | {"trigger": [DECODER]}, proposing([1.0], answers), lag_s=lambda: 0.5)
    steps = [*ITEMS, Pipeline.finish, lambda own: answers.append(own.propose("decoder"))]
    run = recorded(tmp_path, QUICK | {"trigger": [DECODER]}, steps)
    assert answers == ["stale", "stale"]
    assert [own["outcome"] for own in analyze(run, n_surrogates=0)["decisions"]] == ["stale"]
    assert [own[-1] for own in replayed(tmp_path)] == ["stale"]


def test_a_proposal_that_cannot_be_judged_is_refused_with_the_fix():
    pipeline = Pipeline(load_config(QUICK | {"trigger": [DECODER, VOLLEY]}), lambda _: None)
    with pytest.raises(UserError, match="no data has come yet"):
        pipeline.propose("decoder")
    pipeline.update(ITEMS[0])
    with pytest.raises(UserError, match='kind = "external"'):
        pipeline.propose("volley")
    with pytest.raises(UserError, match="did you mean decoder"):
        pipeline.propose("decodr")


def test_a_disarm_goes_before_a_proposal_that_waited_with_it():
    handled = []
    with closing(ControlServer("tcp://127.0.0.1:*")) as server, Control(server.address) as control:
        control._socket.send_json({"v": 1, "command": "propose"})
        wait_for(lambda: server.is_asked)
        send_datagram(server.address, json.dumps({"v": 1, "command": "disarm"}).encode(), None)
        server.answer(lambda request: handled.append(request.command) or {})
    assert handled == ["disarm", "propose"]


@pytest.mark.slow
def test_a_program_proposes_and_a_rig_signals_over_sockets(tmp_path):
    gates = [{"signal": name, "below": 4, "max_age_s": 10} for name in ("speed", "pupil")]
    rule = DECODER | {"max_lag_s": 1000, "only_while": gates}
    config, answers = tables(trigger=[rule], record={"folder": str(tmp_path)}, **QUICK), []
    with (
        engine_thread(config) as heard,
        rig_for(config) as rig,
        Control.of_engine(config["publish"]["address"], timeout_s=30) as control,
    ):
        rig.send_signal("speed", [0.0, 1.5, 2.5], [1, 9, 1])
        for second, pupil in enumerate([1, 1, np.nan, 1, 1]):
            send(rig, ITEMS[10 * second : 10 * second + 10])
            heard.until("spikes", lambda header, second=second: header["until_s"] > second + 0.99)
            control.signal("pupil", pupil)
            if second == 4:
                control._clock_s -= 2000  # As if the request had been that long on its way.
                answers.append(
                    control._request("propose", name="decoder", asked_s=control._clock_s)["outcome"]
                )
            else:
                answers.append(control.propose("decoder")["outcome"])
        rig.end()
        heard.until("end")
    assert answers == ["fired", "gated", "gated", "fired", "stale"] == outcomes(heard)
    assert [own[-1] for own in replayed(tmp_path)] == answers
    assert [own[3] for own in decisions(heard)] == pytest.approx([1, 2, 3, 4, 5])
