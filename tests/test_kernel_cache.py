"""An edit to anything that a kernel inlines must reach the next start."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from synchroscope import _jit, _numba_support

ENTRY = """
from synchroscope._jit import kernel
from synchroscope.parts import middle

@kernel()
def answer():
    return middle.twice()
"""
MIDDLE = """
from synchroscope._jit import inline
from synchroscope.parts.deep import (
    NUMBER,
)

@inline()
def twice():
    return 2 * NUMBER
"""
PROGRAM = "from synchroscope.entry import answer; print(answer(), sum(answer.stats.cache_hits.values()))"


@pytest.mark.slow
def test_a_kernel_is_compiled_again_after_an_edit_to_what_it_inlines_and_only_then(tmp_path):
    package = tmp_path / "synchroscope"
    (package / "parts").mkdir(parents=True)
    for module in _jit, _numba_support:
        shutil.copy(module.__file__, package)
    sources = {"__init__": "", "entry": ENTRY, "parts/__init__": "", "parts/middle": MIDDLE}
    for name, text in sources.items():
        (package / f"{name}.py").write_text(text)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}

    def start(edited, text):
        (package / edited).write_text(text)
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert start("parts/deep.py", "NUMBER = 1") == ["2", "0"]
    assert start("parts/unrelated.py", "NUMBER = 5") == ["2", "1"]
    assert start("parts/deep.py", "NUMBER = 3") == ["6", "0"]
    assert len(list(Path(package).rglob("*.nbi"))) == 1
