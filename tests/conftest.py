"""What keeps the tests quick, and the guard of `make quick`: a test that starts a process is marked slow."""

import gc
import os
import sys
from pathlib import Path

import pytest

# Idle threads of the linear algebra spin, and each collection walks the objects of all the libraries.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 50)
sys.dont_write_bytecode = False  # Or each worker of each run rewrites all assertions anew, which takes 4 s.

# Libraries ask these about the machine, in whichever test comes first.
_QUERIES = {"fc-list", "ldconfig", "lscpu", "sysctl", "system_profiler", "uname"}

_started = []
_started_by_fixture = {}


def _note_processes(event, arguments):
    if event == "subprocess.Popen":
        program, command = Path(arguments[0]).name, str(arguments[1])
        if program not in _QUERIES and "synchroscope._compile_workers" not in command:
            _started.append(program)
    elif event in ("os.fork", "os.system"):
        _started.append(event)


sys.addaudithook(_note_processes)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share a fixture share a worker, so that it is made once."""
    for item in items if config.pluginmanager.hasplugin("xdist") else ():
        fixtures = [defined[-1] for defined in item._fixtureinfo.name2fixturedefs.values()]
        scopes = {own.scope for own in fixtures if own.baseid}  # Not pytest's own.
        if scopes - {"function"} and not item.get_closest_marker("xdist_group"):
            home = item.path.parent if "session" in scopes else item.path
            item.add_marker(pytest.mark.xdist_group(f"{home.parent.name}/{home.name}"))
    # These take long, and at the end they would leave one worker idle.
    items.sort(key=lambda item: item.path.name not in ("test_tutorials.py", "test_bounds.py"))


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef, request):
    """A fixture that outlives a test starts its process once, for all the tests that use it."""
    n_before = len(_started)
    value = yield
    if len(_started) > n_before:
        _started_by_fixture[request.node.nodeid, fixturedef.argname] = _started[-1]
    return value


@pytest.fixture(autouse=True)
def only_slow_tests_start_processes(request):
    _started.clear()
    yield
    test = request.node
    places = [(node.nodeid, name) for node in test.listchain() for name in test.fixturenames]
    programs = [*_started, *filter(None, map(_started_by_fixture.get, places))]
    if programs and not test.get_closest_marker("slow"):
        pytest.fail(f"it needs a process ({programs[0]}); mark it with @pytest.mark.slow", pytrace=False)
