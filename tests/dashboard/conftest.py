import pytest

from tests.dashboard import rig
from tests.support import free_address


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with rig.engine(tmp_path_factory.mktemp("engine"), free_address(), rig.VOLLEYS) as started:
        yield started


@pytest.fixture(scope="module")
def browser():
    with rig.chromium() as started:
        yield started
