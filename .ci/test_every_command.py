"""Every command once, for `make lowest`. The suite in tests/ checks them in depth."""

import json
import pkgutil
import subprocess
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ofuctl.cli import commands
from ofuctl.cli.main import build_app
from ofuctl.service_process import ServiceProcess
from protocol import Link
from tests.ofuctl.bridge.devices import ModbusPlant, write_config
from tests.support.processes import OFUCTL

EXAMPLES = Path(__file__).parents[1] / "examples"
STUDY = 'seeds = 2\nplants = ["slow"]\nmethods = [{ method = "auto" }, { method = "fixed-lqr" }]'


def ofuctl(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", [found.name for found in pkgutil.iter_modules(commands.__path__)])
def test_help_and_a_wrong_option(name):
    assert "Usage" in ofuctl(name, "--help")
    assert CliRunner().invoke(build_app(), [name, "--no-such-option"]).exit_code == 2


def test_a_service_its_clients_and_its_recording(tmp_path):
    with ServiceProcess("--record", "runs", "--state", "state", "--metrics", "0") as service:
        connect = ("--connect", service.endpoint)
        ofuctl("plant", EXAMPLES / "scenarios/tank.toml", "--lockstep", "--ticks", 300, *connect)
        ofuctl("linktest", "--seconds", 1, "--rate", 10, "--max-miss-rate", 0.99, *connect)
        with closing(ModbusPlant()) as plc:
            ofuctl("bridge", write_config(tmp_path, modbus=plc.table()), "--ticks", 5, *connect)
        with Link(service.endpoint, "hot", n=1, m=1, x_max=1, timeout=60) as link:
            link.wait(60)
            link.step([2.0])
            assert "hot" in ofuctl("status", *connect)
            ofuctl("reset", "hot", *connect)
            ofuctl("set", "hot", "--x-ref", 0.5, *connect)
            ofuctl("stop", "hot", *connect)
        command = [*OFUCTL, "watch", "--port", "0", "--json", *connect]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
            try:
                assert b"<html" in fetch(json.loads(watch.stdout.readline())["url"])
            finally:
                watch.terminate()
        assert b"ofuctl_loops" in fetch(service.metrics)
    (recording,) = Path("runs").glob("tank*.mcap")
    for command in (
        ["report"],
        ["replay"],
        ["identify"],
        ["export"],
        ["export", "--format", "mat"],
    ):
        ofuctl(*command, recording)


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
        return page.read()


@pytest.mark.parametrize(
    "command",
    [
        "keygen",
        "demo --ticks 50",
        "bench estimator --length 0.003",
        "experiment study.toml --jobs 1",
    ],
)
def test_a_command_that_stands_alone(command):
    Path("study.toml").write_text(STUDY)
    assert ofuctl(*command.split())
