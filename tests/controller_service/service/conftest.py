from contextlib import ExitStack

import pytest

from tests.support.wire import RawRig


@pytest.fixture
def connect():
    """Makes hand-written rigs that are closed with the test."""
    with ExitStack() as stack:
        yield lambda service, **options: stack.enter_context(RawRig(service.endpoint, **options))


@pytest.fixture
def rig(connect, service):
    return connect(service)


@pytest.fixture
def config_file(tmp_path):
    def write(text):
        path = tmp_path / "service.toml"
        path.write_text(text)
        return path

    return write
