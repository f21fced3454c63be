import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT

FOLDERS = ("app", "configs", "dashboard", "detectors", "measures", "stream")


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_source_and_no_other(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    source = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(*(tmp_path / "dist").glob("*.whl")) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {f"synchroscope/{name.removeprefix('app/')}" for name in source}
