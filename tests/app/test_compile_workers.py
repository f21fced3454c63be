"""Filling an empty kernel cache in other processes."""

import importlib

import psutil
import pytest

from synchroscope._compile_workers import CacheMiss, from_cache_only, run_in_workers

KERNELS = """
import time
from numba import njit

@njit(cache=True)
def cached(x):
    return x + 1

def steps(text):
    return [lambda: 1 / 0, lambda: cached(int(text)), lambda: time.sleep(int(text))]
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    name = tmp_path.name
    (tmp_path / f"{name}.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return importlib.import_module(name)


@pytest.mark.slow
def test_what_the_workers_compile_is_loaded_here_though_another_step_fails(kernels):
    with pytest.raises(CacheMiss), from_cache_only():
        kernels.cached(1)
    shares = list(run_in_workers(kernels.steps, "0"))
    assert (shares[0], shares) == (0, sorted(shares))
    with from_cache_only():
        assert kernels.cached(1) == 2


def test_a_stop_ends_the_workers(kernels):
    before, shares = set(psutil.Process().children()), run_in_workers(kernels.steps, "100")
    next(shares)
    workers = set(psutil.Process().children()) - before
    shares.close()
    assert workers
    assert not any(worker.is_running() for worker in workers)
