"""Filling an empty kernel cache on all cores.

numba compiles one function at a time in each process, so worker processes share out the steps, and the caller
then loads what they cached. Nothing depends on them: whatever they fail to compile, the caller compiles.
"""

import gc
import importlib
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import product
from pathlib import Path

from numba.core import event

from synchroscope._limits import n_cores

Step = Callable[[], object]

_POLL_S = 0.05
_MOST_WORKERS = 8  # Each takes some 400 MB.


class CacheMiss(BaseException):
    """A kernel would have to be compiled. It is no `Exception`, so that no handler of errors takes it."""


class _Refuser(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, compiling: event.Event) -> None:
        if threading.current_thread() is self._thread and compiling.data["dispatcher"].stats.cache_path:
            raise CacheMiss

    def on_end(self, compiling: event.Event) -> None:
        pass


@contextmanager
def from_cache_only() -> Iterator[None]:
    """Raises CacheMiss where this thread would compile a kernel that a worker could cache for it."""
    with event.install_listener("numba:compile", _Refuser()):
        yield


def run_in_workers(
    make_steps: Callable[[str], Sequence[Step]], argument: str, n_own: int = 0
) -> Generator[float, None, None]:
    """Have workers run `make_steps(argument)`, and keep yielding the share of the steps that are done.

    `make_steps` is a function at the top of a module, and gives the longest steps first.
    The caller runs the first `n_own` itself. Closing the iterator ends the workers.
    """
    n_steps = len(make_steps(argument))
    with suppress(OSError), ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="synchroscope-")))
        (folder / "argument").write_bytes(argument.encode())
        for place, suffix in product(range(n_own), ("taken", "done")):
            (folder / f"{place}.{suffix}").touch()
        job = make_steps.__module__, make_steps.__name__, str(folder)
        command, null = [sys.executable, "-P", "-m", __name__, *job], subprocess.DEVNULL
        workers = []
        for _ in range(min(n_cores(), n_steps, _MOST_WORKERS) - n_own):
            worker = stack.enter_context(subprocess.Popen(command, stdin=null, stdout=null, stderr=null))
            stack.callback(worker.kill)
            workers.append(worker)
        while (n_done := len(list(folder.glob("*.done")))) < n_steps:
            if all(worker.poll() is not None for worker in workers):
                return
            yield n_done / n_steps
            time.sleep(_POLL_S)


def compile_together(make_steps: Callable[[str], Sequence[Step]], argument: str, on_miss: Step) -> None:
    """Run the steps: from the cache if that has all, or else the first here and the others in workers."""
    steps = make_steps(argument)
    try:
        with from_cache_only():
            for step in steps:
                step()
    except CacheMiss:
        on_miss()
        with closing(run_in_workers(make_steps, argument, n_own=1)) as shares:
            next(shares, None)
            steps[0]()
            for _ in shares:
                pass


def _work(module: str, function: str, folder: str) -> None:
    gc.disable()  # Collecting takes a tenth of a compilation's time, and this process ends soon.
    make_steps = getattr(importlib.import_module(module), function)
    for place, step in enumerate(make_steps(Path(folder, "argument").read_bytes().decode())):
        with suppress(FileExistsError):
            Path(folder, f"{place}.taken").touch(exist_ok=False)
            with suppress(Exception):  # The caller meets the same fault, and reports it.
                step()
            Path(folder, f"{place}.done").touch()


if __name__ == "__main__":
    _work(*sys.argv[1:])
