"""What bounds a computation: the trains and surrogates that it may have, and the cores that it may use."""

import os

MAX_TRAINS = 8192
MAX_SURROGATES = 1_000_000


def n_cores() -> int:
    """Those that this process may use, where the system tells."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
