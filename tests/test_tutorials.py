"""Each tutorial, followed as written: its files are saved, its commands run and their output compared."""

import re
import shlex
import sys

import pytest

from tests.live import COMMAND, PATIENCE_S, command_here, process
from tests.support import ROOT, free_address

PROGRAMS = {"synchroscope": COMMAND, "python": [sys.executable]}
OFFLINE = ("analyze", "calibrate", "learn", "report")  # A process for each would take seconds to start.
NUMBER = r"-?\d+(?:\.\d+)?(?:e-\d+)?"


def blocks(page):
    text = page.read_text("utf-8")
    for address in set(re.findall(r"tcp://127\.0\.0\.1:\d+", text)):
        text = text.replace(address, free_address())
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text, re.DOTALL | re.MULTILINE)


def numbers_if_it_matches(shown, printed):
    """The printed numbers in the places of the shown ones. `...` stands for anything."""

    def pattern(part):
        words = (r"\s+".join(map(re.escape, re.split(r"\s+", text))) for text in re.split(NUMBER, part))
        return f"({NUMBER})".join(words)

    parts = [part.strip() for part in shown.split("...")]
    found = re.fullmatch(r".*?(?:(?<![\d.-])|\Z)".join(map(pattern, parts)), printed.strip(), re.DOTALL)
    assert found, f"shown:\n{shown}\nprinted:\n{printed}"
    return [float(number) for number in found.groups()]


def compare(shown, printed, may_vary):
    expected = [float(number) for number in re.findall(NUMBER, shown)]
    tolerance = {"abs": 0.02, "rel": 0.1} if may_vary else {"abs": 0, "rel": 0}
    assert numbers_if_it_matches(shown, printed) == pytest.approx(expected, **tolerance), printed


@pytest.mark.parametrize("printed", ["a 1.5\nb\nc 3", "a 1.5\nb\nd 2", "a 1.5\nb\nc 2\nd"])
def test_other_output_is_noticed(printed):
    compare("a 1.5\n...\nc 2\n", "a  1.5\nb\nc 2", False)
    with pytest.raises(AssertionError):
        compare("a 1.5\n...\nc 2\n", printed, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["recording", "closed-loop", "probe"])
def test_the_commands_print_what_the_tutorial_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, title, body in blocks(ROOT / "docs" / f"tutorial-{name}.md"):
        if language != "console":
            (tmp_path / title).write_text(body, "utf-8")
            continue
        for step in re.split(r"^\$ ", body.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            line, shown = step.split("\n", 1)
            program, *arguments = shlex.split(line)
            if arguments[0] in OFFLINE:
                printed = (started := command_here(*arguments)).stdout
            else:
                with process(*arguments, prefix=PROGRAMS[program]) as started:
                    printed = started.communicate(timeout=PATIENCE_S)[0]
            assert started.returncode == 0, printed
            compare(shown, printed, "depend" in title)
