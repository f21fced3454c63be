"""Geometry, against probeinterface's own readers and the vendors' published layouts."""

import json
import shutil

import numpy as np
import probeinterface
import pytest
from scipy.io import savemat

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files import open_file, read_probe
from synchroscope.stream.files._probe import spikeglx_probe
from tests.stream.files.reading import counts
from tests.support import data

POSITIONS = [[0, 0], [0, 25], [200, 0], [200, 25]]
ORDER = [2, 0, 3, 1]
CONTACTS = np.array(POSITIONS)[ORDER]


@pytest.mark.parametrize(
    ("name", "period"),
    [
        ("run-001_g0_t0.imec0.ap", 32),
        ("sample3B_g0_t0.imec1.ap", 24),
        ("sampleNP2.4_4shanks_appVersion20230905.ap", 32),
        ("sampleNP2.4_4shanks_while_acquiring_incomplete.ap", 32),
    ],
)
def test_spikeglx_headers(tmp_path, name, period):
    meta = shutil.copyfile(data(f"spikeglx-meta/{name}.meta"), tmp_path / f"{name}.meta")
    counts(10, 385).tofile(meta.with_suffix(".bin"))
    expected = probeinterface.read_spikeglx(meta)
    file = open_file(tmp_path)
    assert next(file.items(1)) is file.probe
    for probe in (file.probe, read_probe(meta)):
        assert not np.ptp(probe.positions_um - expected.contact_positions, axis=0).any()
        assert probe.adc_groups == [channel % period // 2 for channel in range(384)]
        shanks = [] if expected.shank_ids is None else expected.shank_ids.astype(int).tolist()
        assert probe.shanks == (shanks if len(set(shanks)) > 1 else None)


def test_the_reply_of_spikeglx_for_some_channels():
    reply = "head_partNumber=NP2013\nhead_numShanks=4\nhead_shankPitch=250\nhead_shankWidth=70\n"
    reply += "".join(f"ch{c}_s={c // 20}\nch{c}_x=27\nch{c}_z={15 * c}\nch{c}_u=1\n" for c in range(40))
    probe = spikeglx_probe(reply, [3, 38])
    assert (probe.positions_um.tolist(), probe.shanks, probe.adc_groups) == (
        [[27, 45], [277, 570]],
        [0, 1],
        [1, 3],
    )
    with pytest.raises(UserError, match="does not fit"):
        spikeglx_probe(reply, [40])
    assert spikeglx_probe(data("spikeglx-meta/sample3B_g0_t0.nidq.meta").read_text()) is None


def test_open_ephys_settings(tmp_path):
    node = shutil.copytree(
        data("openephys-neuropixels/Record Node 104"), tmp_path / "node", copy_function=shutil.copyfile
    )
    stated = np.array([[48 * (channel % 2), 20 * (channel // 2)] for channel in range(384)])
    for probe in (open_file(node).probe, read_probe(node / "settings.xml"), read_probe(node)):
        assert (probe.positions_um == stated).all()
        assert probe.adc_groups == [channel % 24 // 2 for channel in range(384)]
    structure = node / "experiment1/recording1/structure.oebin"
    described = json.loads(structure.read_text())
    described["continuous"][0]["channels"] = described["continuous"][0]["channels"][30:35]
    structure.write_text(json.dumps(described))
    part = open_file(node).probe
    assert (part.positions_um.tolist(), part.adc_groups) == (stated[30:35].tolist(), [3, 3, 4, 4, 5])
    (node / "settings.xml").write_text("<SETTINGS><NP_PROBE")
    file = open_file(node)
    assert file.probe is None
    assert "the positions could not be read" in " ".join(file.notes)


@pytest.mark.parametrize("name", ["a.json", "a.prb", "a.mat", "ks4.json", "a.csv", "channel_positions.npy"])
def test_contacts_are_put_in_the_order_of_the_channels(tmp_path, name):
    path, (x, y) = tmp_path / name, CONTACTS.T
    if name == "a.json":
        probe = probeinterface.Probe(si_units="mm")
        probe.set_contacts(CONTACTS / 1000, shank_ids=x // 200)
        probe.set_device_channel_indices(ORDER)
        probeinterface.write_probeinterface(path, probe)
    elif name == "a.prb":
        groups = {s: {"channels": [2 * s + 1, 2 * s], "geometry": dict(enumerate(POSITIONS))} for s in (0, 1)}
        path.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nchannel_groups = {groups}")
    elif name == "a.mat":
        savemat(path, {"chanMap": np.add(ORDER, 1.0), "xcoords": x, "ycoords": y, "kcoords": x // 200 + 1})
    elif name == "ks4.json":
        path.write_text(
            json.dumps({"chanMap": ORDER, "xc": x.tolist(), "yc": y.tolist(), "kcoords": x.tolist()})
        )
    elif name == "a.csv":
        rows = "".join(f"{c};{x},0;{y};{x}\n" for c, (x, y) in zip(ORDER, CONTACTS, strict=True))
        path.write_text("Channel;X (µm);Y (µm);Shank\n" + rows, "utf-16")
    else:
        for part, values in (("positions", CONTACTS), ("map", ORDER), ("shanks", x)):
            np.save(tmp_path / f"channel_{part}.npy", values)
    probe = read_probe(path)
    np.testing.assert_allclose(probe.positions_um, POSITIONS)
    assert probe.shanks == [0, 0, 1, 1]
    assert not (tmp_path / "ran").exists()


def test_tetrodes_with_their_own_origins_and_unwired_channels_are_no_neighbours(tmp_path):
    (path := tmp_path / "a.csv").write_text("channel,x,y,shank\n0,0,0,a\n1,0,20,a\n3,0,0,b\n4,0,20,b\n")
    positions = read_probe(path).positions_um
    near = np.linalg.norm(positions[:, None] - positions, axis=2) < 400
    assert np.argwhere(np.triu(near, 1)).tolist() == [[0, 1], [3, 4]]


def test_a_sorted_binary_file_takes_the_sorters_positions(tmp_path):
    counts(10, 5).tofile(tmp_path / "a.bin")
    (tmp_path / "params.py").write_text("dat_path = 'a.bin'\nn_channels_dat = 5\nsample_rate = 3e4\n")
    np.save(tmp_path / "channel_positions.npy", CONTACTS)
    np.save(tmp_path / "channel_map.npy", ORDER)
    assert open_file(tmp_path / "a.bin").probe.positions_um[:4].tolist() == POSITIONS


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.json", "{}", "neither probeinterface's JSON nor"),
        ("a.json", "{", "cannot be read as a probe"),
        ("a.prb", "channel_groups = make()", "never run"),
        ("a.xml", "<SETTINGS/>", "states no positions"),
        ("a.csv", "channel,x,y\n1,0,0\n2,0,9\n", "count the channels from 0"),
        ("a.csv", "channel,x,y\n0,0,0\n0,0,9\n", "wired to channel 0"),
        ("a.csv", "channel,x,y\n0,n/a,0\n1,0,9\n", "column x holds 'n/a'"),
        ("a.csv", "channel,x,y\n0,0,NaN\n1,0,9\n", "column y holds 'NaN'"),
        ("a.csv", "pin,x,y\n1,0,0\n0,0,9\n", "column pin is unknown"),
        ("a.csv", "0,0\n0,0\n", "same position"),
        ("a.csv", "0,0,0\n1,0,9\n", "under a header"),
    ],
)
def test_refusals(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(UserError, match=said):
        read_probe(tmp_path / name)
