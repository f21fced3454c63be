"""Runs that are damaged at random: does exactly what is untouched open, and is the loss stated?"""

import argparse
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks._report import Report
from tests.stream.recording.damage import ENDINGS, Truth, check_uses, made_run
from tests.support import ROOT

_USED_EVERY = 20  # The report and NWB take a hundred times as long as opening a run.


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    with tempfile.TemporaryDirectory() as folder:
        _measure([Truth(made_run(Path(folder), ending)) for ending in ENDINGS], seeds)


def _measure(made: list[Truth], seeds: range) -> None:
    report = Report("One to three files of a run, damaged at random")
    released = [Truth(run) for run in sorted((ROOT / "tests" / "released").glob("*/run-*"))]
    for title, counts in (
        ("Format 2, any damage", _tried(made, seeds, Truth.damage, Truth.check)),
        (
            "Format 1, a power failure",
            _tried(released, seeds[: len(seeds) // 10], Truth.power_failure, Truth.check_format_1),
        ),
    ):
        report.row(f"{title}: messages opened, and lost", f"{counts['opened']:,}, and {counts['lost']:,}")
        for check, words in (("open", "opened wrongly"), ("use", "failed in a command or on the page")):
            n_wrong = counts[check, "wrong"]
            report.row(f"Runs that {words}", f"{n_wrong} of {counts[check]:,}", "", "none", not n_wrong)


def _tried(truths, seeds, damage, check) -> Counter:
    counts = Counter()
    for seed in seeds:
        truth, step = truths[seed % len(truths)], "open"
        with tempfile.TemporaryDirectory() as folder:
            try:
                counts[step] += 1
                recording, found = check(
                    truth, Path(folder, "run"), damage(truth, np.random.default_rng(seed))
                )
                counts.update(found)
                if seed % _USED_EVERY == 0:
                    counts[step := "use"] += 1
                    check_uses(recording, Path(folder))
            except Exception:
                counts[step, "wrong"] += 1
                print(f"seed {seed}: {traceback.format_exc()}", file=sys.stderr)
    return counts


if __name__ == "__main__":
    main()
