"""What each release offered and stored keeps working. Each folder here is one release's own output."""

import json
import socket
import tomllib
from pathlib import Path

import numpy as np
import pytest

from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors.sorting import Sorter, SorterModel
from synchroscope.stream import (
    Events,
    FileOptions,
    Simulator,
    UserError,
    analyze,
    load_config,
    open_recording,
)
from synchroscope.stream._core.items import Notice
from synchroscope.stream._wire.messages import typed
from synchroscope.stream.recording import export
from tests.live import Heard, Listener, engine_thread, tables
from tests.released.surface import holds
from tests.stream.piped import piped

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))
RUNS = [run for release in RELEASES for run in sorted(release.glob("run-*"))]
CONFIGS = [path for release in RELEASES for path in sorted(release.glob("*/*.toml"))]
MODELS = [path for release in RELEASES for path in sorted(release.glob("*/*.npz"))]
# Sent by the engine, and not by its pipeline.
ENGINE_TOPICS = {"status", "subscribers", "delivery"}


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=lambda path: "/".join(path.parts[-2:]))


def expected(run):
    return json.loads((run.parent / "expected.json").read_text())[run.name]


@each("release", RELEASES)
def test_every_name_argument_command_and_flag_is_still_there(release):
    assert [line for line in (release / "surface.txt").read_text().splitlines() if not holds(line)] == []


@each("release", RELEASES)
def test_a_release_has_a_recording_a_config_and_a_model(release):
    for paths in (RUNS, CONFIGS, MODELS):
        assert any(release in path.parents for path in paths)


def test_a_missing_part_of_the_surface_is_noticed():
    gone = ["stream.Rig", "stream.analyze(path) at 1", "stream.analyze(file=)", "synchroscope run --twice"]
    assert not any(map(holds, gone))


@pytest.mark.slow
@each("release", RELEASES)
def test_every_config_key_is_still_known(release):
    def is_known(table, kind, key):
        content = {key: object(), **({"kind": kind} if kind else {})}
        with pytest.raises(UserError) as refusal:
            load_config({table: [content] if table in ("trigger", "block") else content})
        return "is unknown" not in str(refusal.value)

    for line in (release / "config-keys.txt").read_text().splitlines():
        place, *names = line.split()
        table, _, kind = place.partition(":")
        assert [key for key in names if not is_known(table, kind, key)] == [], place
        assert not is_known(table, kind, "never_a_key")


def stated(given, loaded):
    """`loaded`, cut down to the keys that `given` has."""
    if isinstance(given, dict):
        return {key: stated(value, loaded[key]) for key, value in given.items()}
    if isinstance(given, list) and all(isinstance(table, dict) for table in given):
        return [stated(*pair) for pair in zip(given, loaded, strict=True)]
    return loaded


@each("path", CONFIGS)
def test_a_config_loads_with_its_values(path):
    given = tomllib.loads(path.read_text("utf-8"))
    assert stated(given, tomllib.loads(load_config(path).to_toml())) == given


@each("run", RUNS)
def test_a_recording_opens_whole(run):
    recording = open_recording(run)
    assert recording.complete, recording.notes
    assert {topic: len(recording.table(topic)) for topic in recording.topics} == expected(run)["rows"]


@pytest.mark.slow
@each("run", RUNS)
def test_a_recording_gives_the_same_analysis(run):
    result, then = analyze(run), expected(run)
    assert (len(result["epochs"]), len(result["decisions"])) == (then["epochs"], then["decisions"])
    for key in ("n_spikes", "isi_distance", "spike_distance", "spike_sync"):
        assert result[key] == pytest.approx(then[key], abs=1e-12)


@each("run", RUNS)
def test_recorded_headers_have_their_types(run):
    messages = [message for message in open_recording(run).messages() if message.topic != "voltage"]
    assert {message.topic for message in messages if typed(message)} == set(expected(run)["rows"]) - {
        "voltage"
    }


def keys(value, above=""):
    """The path of every key in a header, down to those of the tables in its lists."""
    if isinstance(value, list | tuple):
        return {path for item in value for path in keys(item, above)}
    if isinstance(value, dict):
        return {path for key in value for path in (above + key, *keys(value[key], f"{above}{key}."))}
    return set()


def assert_nothing_is_gone(then, now):
    for topic in {message.topic for message in then}:
        assert keys(then.headers(topic)) - {"v", "fields"} - keys(now.headers(topic)) == set(), topic
    for old in then:
        if old.table is not None:
            new = next(message for message in now if message.topic == old.topic)
            assert set(old.table.dtype.descr) <= set(new.table.dtype.descr), old.topic


def tables_of(run):
    return tomllib.loads((run / "config.toml").read_text("utf-8")) | {"sorter": {"enabled": False}}


@pytest.mark.slow
@each("run", RUNS)
def test_topics_keep_their_header_keys_and_table_fields(run):
    items = list(Simulator(n_channels=8, story="volleys").chunks(0.1, 6))
    del items[20]
    items += [Events(np.array([6.0]), np.array([0]), np.array([1])), Notice("a warning")]
    now = piped(tables_of(run), [*items, lambda pipeline: pipeline.set_threshold(6.0)])
    then = Heard(m for m in open_recording(run).messages() if m.topic not in (*ENGINE_TOPICS, "voltage"))
    assert_nothing_is_gone(then, now)


@pytest.mark.slow
@each("run", RUNS)
def test_the_engine_keeps_the_header_keys_of_its_own_topics(run, tmp_path):
    then = Heard(message for message in open_recording(run).messages() if message.topic in ENGINE_TOPICS)
    config = tables_of(run) | tables(
        source={"kind": "simulator", "n_channels": 8, "story": "volleys"}, record={"folder": str(tmp_path)}
    )
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        if "osc" in config:
            config["osc"]["port"] = receiver.getsockname()[1]
        # A listener can miss the news of its own coming, so another joins.
        with engine_thread(config) as now, Listener(config["publish"]["address"]):
            now.until("status", lambda status: (status["until_s"] or 0) > 3)
            for topic in {message.topic for message in then}:
                now.headers(topic) or now.until(topic)
    assert_nothing_is_gone(then, now)


@pytest.mark.slow
@each("run", RUNS)
def test_a_recording_exports(run, tmp_path):
    export(open_recording(run), tmp_path / "tables", "csv")
    rows = (tmp_path / "tables" / "spikes.csv").read_text("utf-8-sig").splitlines()
    assert len(rows) - 1 == expected(run)["n_spikes"]


@each("run", [run for run in RUNS if "voltage" in expected(run)["rows"]])
def test_recorded_voltage_gives_the_recorded_spikes(run):
    now = Heard()
    analyze(run, options=FileOptions(stream="voltage"), on_message=now.append)
    np.testing.assert_array_equal(
        now.table("spikes")["time_s"], open_recording(run).table("spikes")["time_s"]
    )


def labels_of(model):
    """A model of format 2 holds them. One of format 1 lies in a recording, whose last epoch has them."""
    with np.load(model) as arrays:
        header = json.loads(arrays["header"].tobytes())
    return (header if header["version"] > 1 else open_recording(model.parent).epochs[-1])["train_labels"]


@each("path", MODELS)
def test_a_sorter_model_labels_spikes(path):
    labels = labels_of(path)  # Each model has one unit on each channel of the simulator.
    chunk = next(Simulator(n_channels=len(labels), story="poisson").chunks(4, 4))
    detector = AdaptiveThreshold(len(labels), 30_000, uv_per_unit=chunk.uv_per_unit, waveforms=True)
    sorter = Sorter(SorterModel.load(path), detector)
    assert list(sorter.train_labels) == labels
    spikes = sorter.update(detector.update(chunk.samples))
    assert np.mean(spikes.train >= 0) > 0.8
    sorted_ = spikes.train >= 0
    assert all(
        c in sorter.train_channels[t]
        for t, c in zip(spikes.train[sorted_], spikes.channel[sorted_], strict=True)
    )
