"""Whether a record, computed again, gives the live run's decisions: random rules, faults and chunks."""

import tempfile
from pathlib import Path

from benchmarks._report import Report
from tests.stream.analysis.random_runs import live_and_replayed

_SEEDS = range(1000, 1600)


def main() -> None:
    n_decisions, unlike = 0, []
    for seed in _SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            live, replayed = live_and_replayed(Path(folder), seed, with_behaviour=seed % 2)
        n_decisions += len(live)
        unlike += [seed] * (live != replayed)
    report = Report(f"{len(_SEEDS)} random runs with {n_decisions:,} decisions, live and replayed")
    seeds = f" (seeds {unlike})" * bool(unlike)
    report.row("Runs whose replay decides otherwise", f"{len(unlike)}{seeds}", "", "0", not unlike)


if __name__ == "__main__":
    main()
