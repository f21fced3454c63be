"""The gate's promises at the far end of sockets and a pseudo-terminal, over many random trials."""

import logging
import sys
from collections import Counter

import numpy as np

from benchmarks._report import Report
from tests.stream.gate_trial import run_trial

_FIRST_SEED, _TRIAL_S = 100, 4.0


def main(n_trials: int = 60) -> None:
    logging.disable(logging.ERROR)
    faults, overdue_s, counts = [], [], Counter[str]()
    for seed in range(_FIRST_SEED, _FIRST_SEED + n_trials):
        found = run_trial(seed, _TRIAL_S)
        faults += [f"seed {seed}, {fault}" for fault in found.faults]
        overdue_s += found.overdue_s
        counts += found.counts
    report = Report(f"The gate, in {n_trials} random trials of {_TRIAL_S:g} s")
    for name, count in sorted(counts.items()):
        report.row(name, f"{count:,}")
    report.row("Broken promises", "; ".join(faults) or "0", "", "0", not faults)
    n_overdue, worst_ms = int(np.sum(np.array(overdue_s) > 0)), 1000 * max(overdue_s)
    report.row(
        "Arrivals past max_lag_s; the latest", f"{n_overdue}; {worst_ms:+.1f} ms", "", "5 ms", worst_ms < 5
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
