"""The guard in conftest.py, which keeps processes out of `make quick`."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT

TESTS = """
import subprocess, sys, pytest

@pytest.fixture(scope="module")
def shared():
    subprocess.run([sys.executable, "-c", ""])

@pytest.mark.slow
def test_marked(shared): pass

def test_unmarked_with_its_fixture(shared): pass

def test_unmarked_with_its_own():
    subprocess.run([sys.executable, "-c", ""])

def test_no_process(): pass
"""


@pytest.mark.slow
def test_a_test_that_needs_a_process_fails_unless_it_is_marked_slow(tmp_path):
    (tmp_path / "conftest.py").write_bytes((ROOT / "tests/conftest.py").read_bytes())
    (tmp_path / "test_some.py").write_text(TESTS)
    run = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    refused = re.findall(r"^ERROR test_some.py::(\w+)", run.stdout, re.MULTILINE)
    assert refused == ["test_unmarked_with_its_fixture", "test_unmarked_with_its_own"]
    assert "mark it with @pytest.mark.slow" in run.stdout
