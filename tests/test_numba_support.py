"""A numba release that lacks an internal is refused in one line, whichever kernels are loaded first."""

import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("internal", "program"),
    [
        ("numba.core.cgutils.get_or_insert_function", "import synchroscope.detectors"),
        ("numba.core.caching.IndexDataCacheFile", "from synchroscope.__main__ import main; main()"),
    ],
)
def test_a_missing_internal_is_named_with_the_fix(internal, program, tmp_path):
    (tmp_path / "trains.txt").write_text("1 2 3\n1.5 2.5\n")
    code = f"import numba; del {internal}; {program}"
    command = [sys.executable, "-c", code, "analyze", "trains.txt"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    *traceback, line = result.stderr.splitlines()
    assert result.returncode == 1
    assert f"has no {internal}" in line
    assert "pip install" in line
    assert bool(traceback) == program.startswith("import")
