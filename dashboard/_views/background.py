"""Work that is done off the loop that serves the pages."""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from importlib import import_module
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")
GoOn = Callable[[], None]
"""A job calls it now and then. It raises once nobody waits for the answer."""
_LEAST_REST_S = 1.0
_REGISTERING = threading.Lock()


def _register_types() -> None:
    """These add to numba's table of types, and a thread that looks one up meanwhile fails. So jobs wait."""
    with _REGISTERING:
        import_module("numba.core.entrypoints").init_all()
        import_module("numba.experimental.function_type")
        import_module("synchroscope._reference")


class Background(Generic[T]):
    """Runs one job at a time, and keeps the latest result. A job's error is raised by `latest`."""

    def __init__(self) -> None:
        self._job: Future[T] | None = None
        self._result: T | None = None

    @property
    def is_idle(self) -> bool:
        return self._job is None or self._job.done()

    def latest(self) -> T | None:
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            self._result = job.result()
        return self._result

    def start(self, work: Callable[[], T]) -> None:
        self.latest()
        self._job = job = Future[T]()

        def run() -> None:
            try:
                _register_types()
                job.set_result(work())
            except Exception as error:
                job.set_exception(error)

        # Not a pool's thread, for which Ctrl-C would wait until a kernel has compiled.
        threading.Thread(target=run, daemon=True).start()


def _give_memory_back() -> None:
    """The GNU C library would keep what a job has freed, and for each thread apart."""
    if sys.platform == "linux" and (trim := getattr(_c_library(), "malloc_trim", None)):
        trim(0)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


class _Abandoned(Exception):
    pass


class _Answer(NamedTuple, Generic[T]):
    question: object
    value: T
    due_s: float


class Repeated(Generic[T]):
    """A job that is done again as the data moves on. It works for at most `share` of the time."""

    def __init__(self, share: float = 0.1) -> None:
        self._share = share
        self._background = Background[_Answer[T] | None]()
        self._is_abandoned = threading.Event()
        self._asked: object = None
        self._end_s = math.nan

    def __del__(self) -> None:
        self._is_abandoned.set()

    def poll(self, question: object, end_s: float, make_job: Callable[[], Callable[[GoOn], T]]) -> T | None:
        """The latest answer to this question. `end_s` is how far the data reaches that it rests on."""
        is_idle, latest = self._background.is_idle, self._background.latest()
        if question != self._asked:
            self._is_abandoned.set()
        is_stale = end_s != self._end_s and (latest is None or time.monotonic() >= latest.due_s)
        if is_idle and (self._is_abandoned.is_set() or is_stale):
            self._asked, self._end_s, self._is_abandoned = question, end_s, threading.Event()
            self._background.start(self._timed(question, make_job()))
        return latest.value if latest and latest.question == question else None

    def _timed(self, question: object, job: Callable[[GoOn], T]) -> Callable[[], _Answer[T] | None]:
        """The work holds no reference to this object, so that dropping that ends it."""
        is_abandoned, share = self._is_abandoned, self._share

        def go_on() -> None:
            if is_abandoned.is_set():
                raise _Abandoned

        def work() -> _Answer[T] | None:
            begun_s = time.thread_time()
            try:
                value = job(go_on)
            except _Abandoned:
                return None
            finally:
                _give_memory_back()
            rest_s = max(_LEAST_REST_S, (1 / share - 1) * (time.thread_time() - begun_s))
            return _Answer(question, value, time.monotonic() + rest_s)

        return work
