import pytest

from support.browser import start_chromium
from support.serving import serve_in_thread


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def server(store):
    """Yield a client of a server on the model of a small 8-bit box, whose preview holds exact
    codes.
    """
    with serve_in_thread(store) as client:
        yield client


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(downloads):
    with start_chromium(downloads) as driver:
        yield driver
