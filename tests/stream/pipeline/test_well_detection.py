"""A plate's voltage through the pipeline: what happens in one well stays there."""

import numpy as np
import pytest
from msgspec.structs import replace

from synchroscope.detectors import AdaptiveThreshold
from synchroscope.stream import UserError, Voltage, load_config
from synchroscope.stream._config import DETECTOR_KINDS
from synchroscope.stream._loop.warm_up import _plausible_format
from tests.detectors.disturbances import add_muscle, add_volleys, firing_cells
from tests.detectors.signals import RATE
from tests.stream.piped import VOLLEY, chunks, piped, warnings

NAMES = ["A1", "A2", "A3", "B1", "B2", "B3"]
QUIET = {"chance": {"enabled": False}}
PLATE = {"plate": {"channels_per_well": 8, "columns": 3}, "trigger": [VOLLEY], **QUIET}


@pytest.fixture(scope="module")
def voltage():
    """All wells have volleys. A1 is left alone, and each other well is disturbed in its own way."""
    rng = np.random.default_rng(0)
    x, waveforms = firing_cells(rng, 1.6, 48)
    add_volleys(rng, x, waveforms, [0.7, 1.1, 1.4])
    x[round(0.698 * RATE) :][:200, 8:16] += 4000
    add_muscle(rng, x[:, 16:24], [0.65, 1.05], "one source", (25, 30), rise_s=0.02)
    x[:, [25, 34]] = 0
    x[:, 41] = x[:, 40]
    x[RATE:, 42:48] = np.nan
    return x / 0.195


def of_well(heard, well, first_channel=0):
    spikes = heard.table("spikes").copy()
    spikes["channel"] -= first_channel
    gaps, decisions = (
        [own for own in heard.headers(t) if own.get("well") == well] for t in ("gap", "decision")
    )
    return (
        spikes[np.isin(spikes["channel"], range(8))][["time_s", "channel", "amplitude"]].tolist(),
        sorted((own["cause"], own["start_s"], own["end_s"]) for own in gaps),
        [(own["time_s"], own["outcome"]) for own in decisions],
    )


@pytest.fixture(scope="module")
def heard(voltage):
    return piped(PLATE, chunks(voltage, 700))


def test_each_well_has_the_spikes_gaps_and_decisions_of_a_run_of_its_own(voltage, heard):
    found = {name: of_well(heard, name, 8 * place) for place, name in enumerate(NAMES)}
    for place, name in enumerate(NAMES):
        alone = piped({"trigger": [VOLLEY], **QUIET}, chunks(voltage[:, 8 * place :][:, :8].copy(), 6000))
        assert found[name] == of_well(alone, None)
    fired = {name: sum(outcome == "fired" for _, outcome in own[2]) for name, own in found.items()}
    causes = {name: {gap[0] for gap in own[1]} for name, own in found.items()}
    assert (fired["A1"], fired["A2"], fired["A3"]) == (3, 2, 1)
    assert (causes["A1"], causes["A2"], causes["A3"]) == (set(), {"artifact"}, {"artifact", "shared_noise"})


def test_one_note_lists_the_wells_that_have_the_same_trouble(heard):
    assert warnings(heard, "while flat") == ["no spikes while flat: channel 25, 34 in well B1, B2"]
    (rise,) = warnings(heard, "the noise rose")
    assert rise.startswith("the noise rose in well A3,")


def test_wells_that_fail_one_by_one_give_few_notes_which_name_them_all():
    x = np.random.default_rng(0).normal(0, 40, (20_000, 16)).astype(np.int16)
    items = []
    for step in range(8):
        x[:, 2 * step] = 0
        items.append(Voltage(x.copy(), step * len(x), 4000.0))
    heard = piped({"plate": {"channels_per_well": 2, "columns": 8}, **QUIET}, items)
    notes = warnings(heard, "while flat")
    assert len(notes) <= 4
    assert ", ".join(note.partition(" in well ")[2] for note in notes) == ", ".join(
        f"A{i}" for i in range(1, 9)
    )


def test_a_plug_in_is_made_for_each_well(monkeypatch, voltage):
    class Centred(AdaptiveThreshold):
        def update(self, chunk):
            return super().update(chunk - np.median(chunk, axis=1, keepdims=True) / 10)

    monkeypatch.setattr(DETECTOR_KINDS, "_built_in", {**DETECTOR_KINDS._built_in, "centred": Centred})
    detector = {"kind": "centred", "groups": [[16, 17]], "exclude": [18]}
    heard = piped(PLATE | {"detector": detector}, chunks(voltage[:, :24], 6000))
    assert heard.headers("epoch")[0]["train_labels"][16:18] == ["16+17", "19"]
    for place, options in (1, {}), (2, {"groups": [[0, 1]], "exclude": [2]}):
        config = {"detector": {"kind": "centred", **options}, "trigger": [VOLLEY], **QUIET}
        expected = of_well(piped(config, chunks(voltage[:, 8 * place :][:, :8], 6000)), None)
        assert of_well(heard, NAMES[place], 8 * place) == expected
        assert all(expected)


def test_channel_names_can_say_the_wells_and_channels_keep_the_rigs_numbers(voltage):
    numbers, names = (3, 4, 5, 9, 10, 12), ("B2_1", "A1_1", "ground", "B2_2", "A1_2", "C1_1")
    chunk = replace(chunks(voltage[:, :6], RATE)[0], channel_numbers=numbers, channel_names=names)
    heard = piped({"plate": {}, "detector": {"exclude": [12]}, **QUIET}, [chunk])
    (epoch,) = heard.headers("epoch")
    labels = {name: [epoch["train_labels"][i] for i in own["trains"]] for name, own in epoch["wells"].items()}
    assert labels == {"A1": ["A1_1", "A1_2"], "B2": ["B2_1", "B2_2"], "C1": []}
    assert set(heard.table("spikes")["channel"]) == {3, 4, 9, 10}
    assert warnings(heard, "in no well") == ["these channels are in no well, and are left out: 5"]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"plate": {"wells": {"A1": ["0-7"], "C2": ["44-50"]}}}, "lacks 48, 49, 50 of well C2"),
        ({"detector": {"groups": [[7, 8]]}}, r"\[7, 8\], which lies in the wells A1, A2"),
        ({"trigger": [VOLLEY | {"wells": ["C1"]}]}, "names 'C1', which is no well"),
    ],
)
def test_a_plate_that_does_not_fit_the_rig_is_refused_by_name(voltage, config, message):
    with pytest.raises(UserError, match=message):
        piped(PLATE | config, chunks(voltage[:10], 10))


def test_stated_wells_are_checked_against_the_detector_before_any_data():
    plate = {"plate": {"channels_per_well": 4, "columns": 3, "rows": 2}}
    with pytest.raises(UserError, match="well B3 has 2"):
        _plausible_format(load_config(plate | {"detector": {"reference": "median", "exclude": [20, 21]}}))
