"""A password gets to its server, and nowhere else."""

import logging
import subprocess

import pytest

from ofuctl.bridge.bridge import run_bridge
from protocol.errors import InputError
from tests.ofuctl.bridge.benches import fault
from tests.ofuctl.bridge.servers import Mosquitto, UaServer

USER, PASSWORD = UaServer.USER, UaServer.PASSWORD


@pytest.fixture(params=["opcua", "mqtt"])
def bench(request, bench):
    return bench.wire(request.param)


@pytest.fixture
def guarded(bench):
    """The keys that lead to a server which checks the login."""
    if bench.kind == "opcua":
        return {"user": USER}
    users = bench.folder / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, USER, PASSWORD], check=True)
    broker = bench.keep(Mosquitto(bench.folder, f"password_file {users}"))
    return {"user": USER, "port": broker.port, "timeout": 0.2}


def test_a_wrong_password_is_refused_and_a_right_one_from_a_file_taken(bench, guarded, monkeypatch):
    monkeypatch.setenv("RIG_PASSWORD", "a wrong one")
    said = fault(bench.closed(**guarded, password_env="RIG_PASSWORD"))
    assert ("BadUserAccessDenied" in said or "Not authorized" in said) and "wrong one" not in said
    (bench.folder / "secret").write_text(PASSWORD + "\n", "utf-16", newline="\r\n")
    rig = bench.closed(**guarded, password_file="secret")
    assert rig.await_reading() if bench.kind == "opcua" else fault(rig, "no message yet")


def test_it_reaches_no_log_result_or_controller(
    bench, service, plant_name, tap, monkeypatch, caplog, capfd
):
    monkeypatch.setenv("RIG_PASSWORD", PASSWORD)
    caplog.set_level(logging.DEBUG)
    config = bench.config(top={"name": plant_name}, user=USER, password_env="RIG_PASSWORD")
    tap.enough = lambda: True
    result = run_bridge(config, service.endpoint, wait=60, wrap=tap)
    assert result.run.left_safe
    assert PASSWORD not in f"{config!r} {result} {tap.states} {caplog.text} {capfd.readouterr()}"


def test_one_typed_into_the_config_is_refused_and_not_repeated(bench):
    address = {"url": f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:1"}
    if bench.kind == "mqtt":
        address = {"host": f"{USER}:{PASSWORD}@127.0.0.1"}
    for keys in (
        address,
        *({key: PASSWORD} for key in ("password", "password_env", "password_file")),
    ):
        with pytest.raises(InputError, match=r"password_env|password_file") as refusal:
            bench.config(user=USER, **keys)
        assert PASSWORD not in str(refusal.value)
