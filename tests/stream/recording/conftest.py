import pytest

from tests.stream.recording.damage import ENDINGS, Truth, made_run


@pytest.fixture(scope="session")
def truths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return {ending: Truth(made_run(folder, ending)) for ending in ENDINGS}
