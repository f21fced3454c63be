import select
import socket
import tomllib

import pytest
from typer.testing import CliRunner

from synchroscope._cli import control
from synchroscope._cli.commands import app
from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors.sorting import learn
from synchroscope.stream import Simulator, UserError
from tests.live import tables, write_config
from tests.stream.piped import whole
from tests.support import free_address

SOURCE = {"kind": "simulator", "n_channels": 4, "story": "poisson", "speed": 0, "chunk_s": 0.05}


def checked(folder, config, seconds=0):
    arguments = ["check", str(write_config(folder, config)), "--seconds", str(seconds)]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


@pytest.fixture
def quick_chance(monkeypatch):
    monkeypatch.setattr("synchroscope._cli.check.chance_count", lambda *_: (1700, 600))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"source": {"address": "127.0.0.1:5570"}}, "source.address"),
        ({"source": {"address": "tcp://*:5570"}}, "source.address"),
        ({"source": {"address": "tcp://127.0.0.1:*"}}, "source.address"),
        ({"source": {"kind": "open-ephys", "channels": ["7-2", "x"]}}, "source.channels"),
        ({"source": {"kind": "lsl", "channels": ["7-2"]}}, "source.channels"),
        ({"source": {"kind": "merge", "engines": []}}, "source.engines"),
        ({"source": {"kind": "merge", "engines": [{"address": "nonsense"}]}}, "nonsense"),
        ({"source": {"kind": "simulator", "n_channels": 0}}, "channels"),
        ({"source": {"kind": "file", "path": "absent.bin"}}, "does not exist"),
        ({"publish": {"address": "nonsense"}}, "publish.address"),
        ({"control": {"address": "tcp://127.0.0.1"}}, "control.address"),
    ],
)
def test_what_run_would_refuse_is_not_valid(tmp_path, config, cause):
    with pytest.raises(UserError, match=rf"rig\.toml: .*{cause}"):
        checked(tmp_path, config)


def test_a_wrong_output_is_refused_also_when_listening(tmp_path):
    with pytest.raises(UserError, match=r"publish\.address"):
        checked(tmp_path, {"source": SOURCE, "publish": {"address": "127.0.0.1:5571"}}, 0.1)


def test_validating_neither_connects_nor_binds(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as rig, socket.create_server(("127.0.0.1", 0)) as engine:
        source, publish = ({"address": f"tcp://127.0.0.1:{own.getsockname()[1]}"} for own in (rig, engine))
        assert "is valid" in checked(tmp_path, {"source": source, "publish": publish})
        assert not select.select([rig], [], [], 0.05)[0]


@pytest.mark.usefixtures("quick_chance")
@pytest.mark.parametrize("learns", [False, True])
def test_a_rule_that_waits_for_units_is_not_called_dead(tmp_path, learns):
    config = tables(
        source=SOURCE,
        detector={"groups": [[0, 1]]},
        sorter={"enabled": learns},
        measures={"subsets": {"a": [0, 1]}},
        trigger=[{"name": "a", "subset": "a", "above": 0.6}, {"name": "all", "above": 0.6}],
    )
    text = checked(tmp_path, config, 0.5)
    assert ("cannot fire" in text, "only until units begin" in text) == (not learns, learns)
    assert "about 170 a minute" in text


@pytest.mark.usefixtures("quick_chance")
def test_it_names_each_gate_that_was_not_heard_and_the_risk_of_a_count_with_no_delay(tmp_path):
    burst = {"name": "a", "kind": "rate", "above": 4}
    gates = [{"line": 3, "state": 0}, {"signal": "speed", "below": 4}]
    rules = [burst | {"only_while": gates}, burst | {"name": "b", "stimulus_delay_s": 0.005}]
    text = checked(tmp_path, tables(source=SOURCE, trigger=rules), 0.5)
    for what in "line 3", "signal 'speed'":
        assert text.count(f"warning: trigger 'a' cannot fire, since {what} has not been seen") == 1
    assert ("'a': noise that swells" in text, "'b': noise that swells" in text) == (True, False)


def test_a_saved_model_gives_the_trains(tmp_path):
    detector = AdaptiveThreshold(4, 30_000.0, uv_per_unit=0.195, waveforms=True)
    learn(detector.update(whole(Simulator(4, story="poisson"), 0.5)), detector).save(tmp_path / "units.npz")
    source = {**SOURCE, "dead_channels": [3]}
    text = checked(tmp_path, tables(source=source, sorter={"model": str(tmp_path / "units.npz")}), 0.5)
    assert "ch3" in text
    assert "until units begin" not in text


def test_it_warns_when_no_rule_could_be_armed(tmp_path):
    assert "no rule can be armed" in checked(tmp_path, tables(safety={"disarm_on_record_failure": True}))


def test_keys_that_spikes_ignore_get_a_warning(tmp_path):
    (tmp_path / "trains.txt").write_text("0.1 0.2\n0.15\n")
    source = {"kind": "file", "path": str(tmp_path / "trains.txt"), "speed": 0}
    text = checked(tmp_path, tables(source=source, detector={"exclude": [1]}, measures={"exclude": [5]}), 1)
    assert "detector.exclude has no effect" in text
    assert "measures.exclude lists 5," in text


def test_a_level_can_be_negative(monkeypatch):
    class Client:
        def set_level(self, *request):
            return request

    asked = []
    monkeypatch.setattr(control, "change", lambda target, request, preview: asked.append(request(Client())))
    CliRunner().invoke(app, ["level", "sustained", "-0.1"], catch_exceptions=False)
    assert asked == [("sustained", -0.1, None)]


@pytest.mark.slow
def test_where_channels_share_spikes_it_prints_a_config_that_mends_it(tmp_path):
    simulator = Simulator(32, story="probe")
    next(simulator.chunks(3, 3)).samples.tofile(tmp_path / "probe.bin")
    options = {"n_channels": 32, "sample_rate_hz": 30_000, "dtype": "int16"}
    source = {"kind": "file", "path": str(tmp_path / "probe.bin"), "speed": 0, "options": options}
    report, _, mending = checked(tmp_path, {"source": source}, 3).partition("check again:")
    assert "share spikes" in report
    mended = checked(tmp_path, {"source": source, **tomllib.loads(mending)}, 3)
    assert "spike rates" in mended
    assert "share spikes" not in mended
    assert "check again" not in mended


def test_a_plate_is_judged_well_by_well_in_a_few_lines(tmp_path):
    """A1 has 10 volleys and B2 has 5, in the 10.5 s that can be judged. B1 has one train."""
    rows = [f"A1_1{i},{t + 1e-4 * i}" for t in range(1, 11) for i in range(4)]
    rows += [f"B2_1{i},{t + 1e-4 * i}" for t in range(2, 11, 2) for i in range(4)]
    (tmp_path / "plate.csv").write_text("\n".join(["unit,time_s", "B1_11,5", "B1_11,11", *rows]))
    source = {"kind": "file", "path": str(tmp_path / "plate.csv"), "speed": 0, "chunk_s": 1.0}
    config = {"source": source, "plate": {}, "trigger": [{"name": "volley", "above": 0.7}]}
    text = checked(tmp_path, config, 20)
    assert "3 wells of 1 to 4 trains" in text
    assert "too few trains to fire in well B1" in text
    assert "decided in 2 of 2 wells with spikes; decisions a minute: A1 57, B2 29" in text
    with pytest.raises(UserError, match="no entry for well B1, B2"):
        checked(tmp_path, config | {"ttl": {"address": free_address(), "lines": {"A1": 1}}}, 20)
