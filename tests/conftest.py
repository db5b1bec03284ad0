"""Real services, for every test folder."""

import itertools
import os
from contextlib import ExitStack, contextmanager

import pytest

from ofuctl.service_process import ServiceProcess

# As the command line does: spinning BLAS threads would starve the processes under test.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

_numbers = itertools.count()


@contextmanager
def _running(folder, *arguments, **options):
    log = folder / f"service-{next(_numbers)}.log"
    with (
        log.open("wb") as file,
        ServiceProcess(*arguments, **{"stderr": file} | options) as process,
    ):
        process.log = log
        yield process


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for the whole session. Use it with `plant_name`, and leave it running."""
    with _running(tmp_path_factory.mktemp("service")) as process:
        yield process


@pytest.fixture
def start_service(tmp_path_factory):
    """Starts services that end with the test. Each has its log's path in `.log`."""
    folder = tmp_path_factory.mktemp("logs")
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(_running(folder, *args, **options))


@pytest.fixture
def plant_name():
    """A name that no other test uses."""
    return f"plant-{next(_numbers)}"


def pytest_sessionstart():
    """Compile here, once, so that no test's time-out has to cover it."""
    from controller_service import warm_up

    warm_up()
