"""The merge with no sockets, on a clock of the test's own."""

import re
from collections import Counter

import numpy as np
import pytest

from synchroscope.stream._core.items import Artifact, Break, End, Notice, SpikeBlock
from synchroscope.stream.sources._merge.peer import Upstream
from synchroscope.stream.sources._merge.source import Merger
from tests.stream.piped import piped
from tests.stream.sources.plugins import only

TIMEOUT_S = 5.0


def second(start_s, mark=0.5):
    """One second of one train, whose only spike lies `mark` into it."""
    return SpikeBlock(np.array([start_s + mark]), np.array([0]), 1, start_s + 1.0, 0.0, float(start_s))


class Bench:
    def __init__(self, names="AB"):
        self.names, self.now_s, self.items = names, 0.0, []
        self.merger = Merger([Upstream(name) for name in names], TIMEOUT_S)

    def wait(self, wait_s):
        self.now_s += wait_s
        self.items += self.merger.update(self.now_s)

    def give(self, name, *items):
        for item in items:
            self.merger.peers[self.names.index(name)].take(item, self.now_s)
        self.wait(0)

    def play(self, script):
        """`A0-5` sends those seconds, `A.` is an end, `A|` a break, and a number waits that long."""
        for word in script.split():
            if word[0].isdigit():
                self.wait(float(word))
            elif word[1] in ".|":
                self.give(word[0], End() if word[1] == "." else Break("a sweep"))
            else:
                self.give(word[0], *map(second, range(*map(int, word[1:].split("-")))))
        return self

    def members(self, block):
        return "".join(self.names[int(label[0])] for label in block.trains.labels)

    def story(self):
        """The epochs and ends, written as in a script."""
        words, last = [], None
        for item in only(SpikeBlock | End | Break, self.items):
            if isinstance(item, SpikeBlock):
                assert len(item.time_s) == item.n_trains * (item.until_s - item.from_s)
                if item.trains is not last:
                    words.append(f"{self.members(item)}{item.from_s:g}-")
                words[-1], last = f"{words[-1].split('-')[0]}-{item.until_s:g}", item.trains
            else:
                words.append("." if isinstance(item, End) else "|")
        return " ".join(words)

    def notices(self, words):
        return [notice.text for notice in only(Notice, self.items) if words in notice.text]


@pytest.mark.parametrize(
    ("script", "story"),
    [
        # All begin again, after a stall or not.
        ("A0-15 B0-10 6 A0-1 0.5 B0-5 A1-5", "AB0-10 A10-15 | AB0-5"),
        ("A0-15 B0-10 6 B0-1 0.5 A0-5 B1-5", "AB0-10 A10-15 | AB0-5"),
        ("A0-3 A0-9 B0-5 B0-9", "AB0-3 B3-5 | AB0-9"),
        ("A0-2 A| A0-3 A| A0-4 B0-2 B| B0-3 B| B0-4", "AB0-2 | AB0-3 | AB0-4"),
        ("A0-5 6 B0-2 1 A0-2", "A0-5 | AB0-2"),
        # Ends.
        ("A0-25 B0-20 6 A.", "AB0-20 A20-25 ."),
        ("A0-5 B0-5 A. 4", "AB0-5"),
        ("A0-5 B0-5 A. 6", "AB0-5 ."),
        ("A0-5 B0-5 A| B| A. B.", "AB0-5 ."),
        ("A0-5 A. A0-3 A. B0-5 B. B0-3 B.", "AB0-5 . AB0-3 ."),
        ("A0-5 A. A5-8 B0-5 B. B5-8", "AB0-5 . AB5-8"),
        ("A0-5 A. A7-9 B0-9", "AB0-5 B5-7 AB7-9"),
        ("A0-5 B0-5 A. 6 B5-8 A5-8", "AB0-5 . AB5-8"),
        ("A0-5 B0-5 A. 6 B. A0-3 1 B0-3", "AB0-5 . AB0-3"),
        # A pause of all is no stall.
        ("A0-5 B0-5 99 A5-8 1 B5-8", "AB0-8"),
        # One begins again alone.
        ("A0-20 B0-20 A0-10 6", "AB0-20 | A0-10"),
        ("A0-5 B0-5 A0-3 6 B5-9 A3-9 B0-12 A9-12", "AB0-5 | A0-9 AB9-12"),
        ("A0-5 B0-5 A0-2 B5-6 3 B6-7 3 B7-8 A2-12 B8-9 A0-3 1 B0-3", "AB0-5 B5-9 | AB0-3"),
        ("A0-5 B0-5 A0-2 B5-6 3 B6-7 3 B7-8 A2-9 B0-3 1 A0-3", "AB0-5 B5-8 | AB0-3"),
        ("A0-5 B0-5 A0-2 B5-6 3 B6-7 3 B7-8 A2-4 6", "AB0-5 B5-8 | A2-4"),
        # One returns, though it is never ahead.
        ("A0-5 B0-2 6 B2-5 A5-6 B5-6", "AB0-2 A2-5 AB5-6"),
        ("A0-5 6 B0-3 A5-6 3 A6-7 3 A7-8 B3-9 A8-9", "A0-8 AB8-9"),
    ],
)
def test_stalls_ends_and_restarts(script, story):
    assert Bench().play(script).story() == story


def test_a_dead_engine_delays_each_sweep_by_one_timeout_at_most():
    bench = Bench().play("A0-2 B0-2" + 9 * " A0-2 1" + " 4.5")
    assert bench.story() == "AB0-2" + 9 * " | A0-2"


def test_a_loss_is_called_one_and_names_its_engine():
    bench = Bench().play("A0-3 B0-10 A5-10")
    bench.give("A", End(13.0, 13.0))
    bench.give("B", End(10.0, 10.0))
    gaps = piped({}, bench.items).headers("gap")
    assert [(g["cause"], g["start_s"], g["end_s"]) for g in gaps] == [("lost", 3, 5), ("lost", 10, 13)]
    assert bench.notices("") == [
        "A sent spike messages from 3.000 s to 5.000 s that never came",
        "B was not merged from 3.000 s to 5.000 s, which leaves out 2 of its spikes",
        "A sent spike messages from 10.000 s to 13.000 s that never came",
    ]


def test_an_end_past_the_last_watermark_is_silence():
    bench = Bench().play("A0-3 B0-4")
    bench.give("A", End(4.0, 3.0))
    heard = piped({}, bench.play("B.").items)
    assert [closed["end_s"] for closed in heard.headers("closed")] == [4]
    assert not heard.headers("gap")


@pytest.mark.parametrize("cause", ["blanked", "shared_noise"])
def test_a_gap_of_one_engine_is_a_gap_of_all_trains_on_its_own_clock(cause):
    bench = Bench().play("A0-9 B0-5")
    bench.give("A", Artifact(9.2, 9.4, cause, "its own subset"), second(9))
    bench.give("A", Break("a restart"), Artifact(0.4, 0.6, cause))
    heard = piped({}, bench.play("A0-3 B5-10 B| B0-3").items)
    gaps = [gap for gap in heard.headers("gap") if gap["cause"] == cause]
    assert [(g["epoch"], g["start_s"], g["end_s"], g["subset"]) for g in gaps] == [
        (0, 9.2, 9.4, None),
        (1, 0.4, 0.6, None),
    ]


def random_run(rng, bench):
    """Engines that stall, lose messages, end and restart at will. A spike's mark tells which it is."""
    sent, next_s = [], dict.fromkeys(bench.names, 0)
    for _ in range(30):
        action = rng.choice(["send", "wait", "lose", "end", "restart"], p=[0.5, 0.2, 0.05, 0.1, 0.15])
        if action == "wait":
            bench.wait(rng.choice([0.5, 3, 6]))
            continue
        for name in rng.permutation(list(bench.names))[: rng.integers(1, len(bench.names) + 1)].tolist():
            if action == "send":
                for _ in range(rng.integers(1, 4)):
                    block = second(next_s[name], (len(sent) + 1) / 1024)
                    sent.append((name, block.time_s[0]))
                    next_s[name] += 1
                    bench.give(name, block)
            elif action == "lose":
                next_s[name] += 2
            elif action == "end":
                bench.give(name, End())
                next_s[name] *= int(rng.integers(2))
            else:
                bench.give(name, Break("a restart"))
                next_s[name] = 0
    return sent


@pytest.mark.slow
@pytest.mark.parametrize("names", ["AB", "ABC"])
def test_in_any_order_each_spike_is_merged_once_or_reported_and_nothing_is_invented(names):
    for seed in range(60):
        bench = Bench(names)
        sent = random_run(np.random.default_rng(seed), bench)
        for _ in range(8):
            bench.wait(TIMEOUT_S + 1)
        assert not any(len(s.spikes) for peer in bench.merger.peers for s in peer.stretches), seed
        bench.items += bench.merger.finish()

        merged, until_s = Counter(), -np.inf
        for item in only(SpikeBlock | End | Break, bench.items):
            if isinstance(item, SpikeBlock):
                assert until_s <= item.from_s < item.until_s, seed
                # Every second that was sent has a spike, so silence would be invented.
                counts = np.bincount(item.train, minlength=item.n_trains)
                assert (counts == item.until_s - item.from_s).all(), seed
                merged.update(zip([bench.members(item)[i] for i in item.train], item.time_s, strict=True))
            until_s = getattr(item, "until_s", -np.inf)
        assert merged <= Counter(sent), seed
        for name in names:
            missing_s = [time_s for own, time_s in Counter(sent) - merged if own == name]
            spans = [
                list(map(float, re.findall(r"[\d.]+", text)))
                for text in bench.notices(f"{name} was not merged")
            ]
            assert len(missing_s) == sum(n_spikes for *_, n_spikes in spans), seed
            assert all(any(a < time_s < b for a, b, _ in spans) for time_s in missing_s), seed
