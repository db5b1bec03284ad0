import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from controller_service.service.config import Config
from protocol.client import request
from protocol.errors import RunError
from tests.ofuctl.bridge.devices import LineDevice, write_config
from tests.support.waiting import wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("systemd/*.service")), ids=lambda p: p.name)
def test_systemd_accepts_the_unit(unit):
    command = ["systemd-analyze", "verify", "--recursive-errors=no", unit]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


def settings_of(unit):
    lines = (DEPLOY / "systemd" / unit).read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if "=" in line and line[0] != "#")


def test_no_failure_of_the_controller_is_final():
    """An address that is not up yet gives status 2, as a mistake in the config does."""
    unit = settings_of("ofuctl@.service")
    assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")
    assert "RestartPreventExitStatus" not in unit
    pause = shlex.split(unit["ExecStopPost"].replace("$$", "$").replace("sleep", "echo"))
    pauses = [subprocess.check_output(pause, env={"EXIT_STATUS": s}) for s in ("2", "KILL")]
    assert pauses == [b"5\n", b""]


def test_the_bridge_of_the_unit_waits_for_a_late_device_and_controller(
    tmp_path, tmp_path_factory, start_service
):
    endpoint, port = f"ipc://{tmp_path_factory.mktemp('ipc')}/late", tmp_path / "port"
    config = write_config(tmp_path, serial={"port": str(port), "timeout": 1})
    _, options = settings_of("ofuctl-bridge@.service")["ExecStart"].split("%i.toml")
    impatient = (
        "from ofuctl.bridge import device; device._PATIENCE_S = 0.1;"
        "from ofuctl.cli.main import main; main()"
    )
    command = [sys.executable, "-c", impatient, "bridge", config, *options.split()]
    command += ["--connect", endpoint, "--wait", "0.01", "--ticks", "5"]
    with ExitStack() as stack:
        bridge = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(bridge.kill)
        assert "waiting for the device" in bridge.stderr.readline()
        stack.callback(LineDevice(port).unplug)
        next(line for line in bridge.stderr if "waiting for a controller" in line)
        start_service(bind=endpoint)
        assert bridge.wait(60) == 0


def test_sample_configuration_loads():
    assert Config.load(DEPLOY / "controller.toml", {}).settings_for("heater", {}).u_max[0] == 100


def serving_both_plants(endpoint, not_pid=None):
    with suppress(RunError):
        status = request(endpoint, {"type": "status"}, timeout=1)
        healthy = [loop["ticks"] > 10 and loop["mode"] == "normal" for loop in status["loops"]]
        return healthy == [True, True] and status["pid"] != not_pid and status


def test_supervisor_restarts_a_killed_controller_and_its_plants_recover(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    scripts = Path(sys.executable).parent
    env = os.environ | {"OFUCTL_DIR": str(folder), "PATH": f"{scripts}:{os.environ['PATH']}"}
    command = [scripts / "supervisord", "--nodaemon", "-c", DEPLOY / "supervisor/supervisord.conf"]
    endpoints = [f"ipc://{folder}/controller-{number}" for number in range(2)]
    with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL) as supervisor:
        try:
            victim, other = (wait_until(lambda e=e: serving_both_plants(e)) for e in endpoints)
            wait_until(lambda: len(list(folder.glob("state-0/*.checkpoint"))) == 2)
            survivors = {p.pid for p in psutil.Process(supervisor.pid).children()} - {victim["pid"]}
            os.kill(victim["pid"], signal.SIGKILL)
            back = wait_until(lambda: serving_both_plants(endpoints[0], not_pid=victim["pid"]))
            assert [loop["resumed"] for loop in back["loops"]] == [True, True]
            assert len(survivors) == 5 and all(map(psutil.pid_exists, survivors))
            assert wait_until(lambda: serving_both_plants(endpoints[1]))["pid"] == other["pid"]
        finally:
            supervisor.terminate()
    assert not any("Traceback" in log.read_text() for log in folder.glob("*.log"))
