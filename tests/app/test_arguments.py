"""What all commands' arguments have in common."""

import inspect
import subprocess
import sys

import pytest
import typer
from msgspec.structs import asdict
from typer.testing import CliRunner

from synchroscope._cli.arguments import analysis
from synchroscope._cli.commands import app
from synchroscope.stream import analyze
from synchroscope.stream._analysis.request import Request


@pytest.mark.parametrize("command", ["", *typer.main.get_command(app).commands])
def test_help_shows_no_type_for_a_switch(command):
    text = CliRunner().invoke(app, [*command.split(), "--help"], catch_exceptions=False).stdout
    assert "Show this message" in text
    assert "bool" not in text.lower()


@pytest.mark.slow
def test_help_waits_for_no_heavy_library():
    code = "import sys, synchroscope._cli.commands; print({'numpy', 'numba', 'zmq'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("function", [analyze, analysis.analyze], ids=["function", "command"])
def test_analyze_takes_each_option_of_a_request_with_its_default(function):
    parameters, defaults = inspect.signature(function).parameters, asdict(Request())
    assert {name: parameters[name].default for name in defaults} == defaults
