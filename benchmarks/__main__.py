"""Rerun every benchmark, or those named, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def main() -> None:
    known = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py"))
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark is named {unknown.pop()}; choose from {', '.join(known)}")
    failed = [
        name
        for name in sys.argv[1:] or known
        if subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | _ONE_THREAD
        ).returncode
    ]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
