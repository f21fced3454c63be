import math

import pytest

from synchroscope.stream import UserError, load_config
from synchroscope.stream._config import parse_config
from synchroscope.stream._loop.warm_up import warm_up
from synchroscope.stream.sources._channels import chosen_channels
from tests.support import ROOT

RULE = '[[trigger]]\nname = "a"\n'


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_config_loads_disarmed_and_survives_being_recorded(path):
    config = load_config(path)
    assert list(warm_up(config))
    assert not any(rule.armed for rule in config.trigger)
    assert parse_config(config.to_toml(), "").to_toml() == config.to_toml()


def test_a_version_1_config_keeps_its_meaning():
    text = """
        [source]
        kind = "zmq"
        address = "tcp://127.0.0.1:5570"
        [detector]
        kind = "adaptive"
        threshold = 5
        [measures]
        max_silence_s = inf
        [[trigger]]
        name = "volley"
        measure = "spike_sync"
        above = 0.7
    """
    config = parse_config(text, "rig.toml")
    assert (config.measures.max_silence_s, config.measures.max_tau_s) == (math.inf, 0.5)
    (rule,) = config.trigger
    assert (rule.max_tau_s, rule.lockout_s, rule.max_lag_s, rule.armed) == (0.01, 0.1, 0.1, False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[detector]\ntreshold = 5", "detector.treshold is unknown; did you mean threshold?"),
        ("[detecter]", "detecter is unknown; did you mean detector?"),
        ('[source]\nkind = "openephys"', "did you mean open-ephys?"),
        ('[detector]\nsign = "negativ"', "did you mean negative?"),
        ('[detector]\nthreshold = "5"', "detector.threshold cannot be '5'; expected float"),
        ("[detector]\nthreshold = 5,5", "write decimals with a point"),
        ('[record]\nfolder = "C:\\Users"', "single quotes"),
        ("[source]\nkind = \u201czmq\u201d", "plain quotes"),
        ("[measures]\nmax_tau_s = nan", "measures.max_tau_s cannot be nan"),
        ("[measures]\nmax_silence_s = 0", "expected float > 0"),
        ('[measures]\nsubsets = {"a/b" = [1, 2]}', "take the / out"),
        ('[measures]\nexclude = ["3 to 5"]', 'such as "0-15"'),
        ('[source]\nkind = "file"', "source.path is missing"),
        ('[source]\nkind = "merge"\nengines = [{adress = "x"}]', "did you mean address?"),
        ('[publish]\naddress = "tcp://127.0.0.1:5570"', "are both"),
        ("[sorter]\ntrain = 5", "did you mean train_s?"),
        ("source = 5", "must be a table"),
        ("version = 2", "upgrade"),
        ('[trigger]\nname = "a"', "write [[trigger]]"),
        (RULE, "exactly one of above, below and margin"),
        (RULE + "above = 70", "<= 1"),
        (RULE + f"above = 0.7\nmax_per_minute = {10**20}", "trigger.max_per_minute cannot be"),
        ('[detector]\ngroups = [["3-0"]]', "detector.groups holds '3-0'"),
        ("[detector]\nexclude = [1.5]", "detector.exclude cannot be"),
        (RULE + "below = 0.1", "add window_s"),
        (RULE + 'above = 0.7\narmed = "false"', "expected bool"),
        (RULE + 'above = 0.7\nsubset = "v1"', "not in measures.subsets"),
        (2 * (RULE + "above = 0.7\n"), "two triggers are named"),
        (RULE + "above = 0.7\n[ttl]\nlines = {b = 2}", "no trigger"),
    ],
)
def test_a_mistake_gets_one_line_with_the_fix(text, words):
    with pytest.raises(UserError) as caught:
        parse_config(text, "rig.toml")
    assert str(caught.value).startswith("rig.toml: ")
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)


def test_an_artifact_limit_at_the_threshold_is_refused_before_data_flows():
    with pytest.raises(UserError, match="artifact_threshold"):
        list(warm_up(load_config({"detector": {"threshold": 6, "artifact_threshold": 6}})))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "rig.toml").write_bytes("# 5 µV\r\n[detector]\r\nthreshold = 4.5\r\n".encode(encoding))
    assert load_config(tmp_path / "rig.toml").detector["threshold"] == 4.5


def test_a_detectors_channels_take_ranges():
    detector = load_config({"detector": {"exclude": [3, "8-10"], "groups": [["0-1", 4], "5-6"]}}).detector
    assert (detector["exclude"], detector["groups"]) == ([3, 8, 9, 10], [[0, 1, 4], [5, 6]])


def test_a_sources_channels_take_ranges_and_keep_their_order():
    source = load_config({"source": {"kind": "falcon", "channels": [9, "2-4"]}}).source
    assert chosen_channels(source["channels"]) == [9, 2, 3, 4]
    for wrong in (["0-3", 2], ["3-1"]):
        with pytest.raises(UserError, match=r"source\.channels"):
            chosen_channels(wrong)
