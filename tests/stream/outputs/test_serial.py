import subprocess
import time
from contextlib import closing

import pytest

from synchroscope.stream._outputs.kinds import open_output
from tests.stream.outputs.board import Board
from tests.stream.outputs.reports import reports, results, trigger
from tests.support import ROOT, program, wait_for

HANDSHAKE = {b"\xd5\x48": b"\x4b\x15\x00\x00\x00"}


def opened(table, board, **keys):
    return closing(open_output(table, {"port": board.port, "max_delay_s": 30, **keys}))


def test_each_rule_sends_its_bytes_and_a_reply_confirms_them(tmp_path):
    keys = {"sends": {"burst": "\u00ff\n"}, "reply": "ok", "reply_timeout_s": 0.3, "boot_s": 0}
    with Board(tmp_path / "tty", {b"T": b"ok\r\n"}) as board, opened("serial", board, **keys) as output:
        output.send(trigger("volley"))
        output.send(trigger("burst"))
        assert results(output, 2) == ["confirmed", "unconfirmed"]
        assert "serial.reply" in output.health().problem
        assert board.received == b"T\xff\n"


@pytest.mark.slow
def test_nothing_is_kept_for_a_board_that_is_away_or_starting(tmp_path):
    board = Board(tmp_path / "tty")
    with opened("serial", board, boot_s=0.3) as output:
        for _ in range(2):
            wait_for(lambda: "cannot be opened" in output.health().problem)
            with Board(board.port) as board:
                output.send(trigger())
                assert results(output, 1) == ["failed"]
                wait_for(lambda: output.is_connected)
                output.send(trigger())
                assert results(output, 1) == ["unconfirmed"]
                assert wait_for(lambda board=board: board.received) == b"T"


@pytest.mark.parametrize("is_disarmed", [False, True])
def test_a_trigger_fails_on_a_line_that_takes_no_bytes_and_does_not_follow_later(tmp_path, is_disarmed):
    with Board(tmp_path / "tty") as board, opened("serial", board, boot_s=0) as output:
        wait_for(lambda: output.is_connected)
        with board.taking_no_bytes():
            output.send(trigger(), time.perf_counter() + (30 if is_disarmed else 0.1))
            if is_disarmed:
                wait_for(lambda: output._triggers.taken)
                output.revoke(None)
            assert results(output, 1) == ["failed"]
    assert board.received == b""


@pytest.mark.slow
def test_a_pulse_pal_gets_no_trigger_that_it_would_keep(tmp_path):
    with Board(tmp_path / "tty", HANDSHAKE) as board:
        with opened("pulse_pal", board, train_s=0.4, channel=3, channels={"burst": 1}) as output:
            for name in ("volley", "volley", "burst"):
                output.send(trigger(name))
            first, second, third = reports(output, 3)
            assert (first.result, third.result) == ("unconfirmed", "unconfirmed")
            assert (second.result, "still playing" in second.detail) == ("failed", True)
            time.sleep(0.42)
            output.send(trigger())
            assert results(output, 1) == ["unconfirmed"]
        wait_for(lambda: board.received.hex(" ") == "d5 48 d5 50 d5 4d 04 d5 4d 01 d5 4d 04 d5 51")


def test_another_device_is_not_taken_for_a_pulse_pal(tmp_path):
    with (
        Board(tmp_path / "tty", {b"\x48": b"ready"}) as board,
        opened("pulse_pal", board, train_s=1) as output,
    ):
        output.send(trigger())
        assert results(output, 1) == ["failed"]
        assert "no Pulse Pal" in output.health().problem
        assert b"\x4d" not in board.received


ARDUINO = """
#include <cstdio>
enum { LOW, HIGH, OUTPUT };
unsigned long start = -3000ul, now = start;  // The clock wraps on the way.
int level = LOW, waiting = -1;
unsigned long micros() { return now; }
void pinMode(int, int) {}
void digitalWrite(int, int to) { if (to != level) printf("%lu:%d ", now - start, level = to); }
struct {
  void begin(long) {}
  int availableForWrite() { return 1; }
  int read() { int byte = waiting; waiting = -1; return byte; }
  void write(char byte) { printf("%c ", byte); }
} Serial;
#include "trigger.ino"
int main() {
  setup();
  for (unsigned long t = 0; t < 30000; now = start + ++t) {
    if (t == 100) waiting = 'x';
    if (t == 2500 || t == 3200 || t == 9000 || t == 14000) waiting = 'T';
    loop();
  }
}
"""


@pytest.mark.slow
def test_the_example_sketch_times_its_own_pulse_and_keeps_no_trigger(tmp_path):
    (tmp_path / "board.cpp").write_text(ARDUINO)
    sketch = ROOT / "examples" / "arduino" / "trigger"
    subprocess.run([program("g++"), "-Wall", "-Werror", "-I", sketch, "board.cpp"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]) == b"2500:1 K B 3500:0 B 14000:1 K 15000:0 "
