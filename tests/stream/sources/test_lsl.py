"""LSL outlets bind every interface, so each scenario runs in a network namespace with only loopback."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.sources._lsl import LslSource
from tests.support import ROOT, missing, program


def run_isolated(scenario, folder):
    isolate = [program("unshare"), "--user", "--map-root-user", "--net"]
    if subprocess.run([*isolate, "true"], capture_output=True).returncode:
        missing("this user cannot create a network namespace")
    command = [sys.executable, "-W", "error", "-m", "tests.stream.sources.lsl_scenarios", scenario, folder]
    result = subprocess.run(
        [*isolate, "sh", "-c", '"$0" link set lo up && exec "$@"', program("ip"), *command],
        cwd=ROOT,
        env={key: value for key, value in os.environ.items() if key != "LSLAPICFG"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_with_real_outlets(tmp_path):
    """Side by side, since they mostly wait for searches."""
    scenarios = ["gap_and_restart", "choosing_a_stream", "shipped_config", "vanishing_sender"]
    with ThreadPoolExecutor(len(scenarios)) as pool:
        list(pool.map(lambda scenario: run_isolated(scenario, tmp_path), scenarios))


def test_a_missing_library_names_the_extra_and_bad_settings_come_first(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    with pytest.raises(UserError, match="lsl extra"):
        LslSource()
    for key, value in [("uv_per_unit", 0), ("min_gap_s", -1), ("channels", [])]:
        with pytest.raises(UserError, match=f"source.{key}"):
            LslSource(**{key: value})


def test_an_unused_configuration_file_and_an_old_library_are_named(monkeypatch, tmp_path):
    def refuse(_):
        raise NotImplementedError

    pylsl = SimpleNamespace(set_config_content=lambda _: None)  # It cannot search.
    monkeypatch.setitem(sys.modules, "pylsl", pylsl)
    monkeypatch.delenv("LSLAPICFG", raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lsl_api.cfg").write_text("[lab]\nSessionID = ours\n")
    assert [str(tmp_path / "lsl_api.cfg") in notice.text for notice in LslSource().read(0)] == [True]
    pylsl.set_config_content = refuse
    with pytest.raises(UserError, match=r"before 1\.17\.7"):
        LslSource()
