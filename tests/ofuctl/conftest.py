"""Fixtures that the tests of the commands share."""

import sys

import pytest

from ofuctl.cli.main import main
from tests.ofuctl.recordings import runs


@pytest.fixture
def ofuctl(monkeypatch, capsys):
    """Runs a command in this process, and returns (exit status, stdout, stderr)."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ofuctl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def eventful(tmp_path_factory):
    """(rig, path) of `runs.eventful`. Write nothing beside it."""
    return runs.eventful(tmp_path_factory.mktemp("eventful"))
