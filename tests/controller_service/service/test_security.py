import json

import pytest
import zmq

from controller_service.service.config import Options
from controller_service.service.metrics import Metrics
from controller_service.service.security import Security
from protocol import Link
from protocol.channel import connect
from protocol.client import request
from protocol.errors import InputError, RunError
from protocol.keys import client_options, write_keys
from protocol.subscriber import Subscriber
from tests.support.processes import logged, ofuctl
from tests.support.waiting import wait_until


def test_keygen_keeps_the_private_key_private_and_overwrites_nothing(tmp_path):
    made = json.loads(ofuctl("keygen", tmp_path / "new" / "rig", "--json").stdout)
    secret = tmp_path / "new" / "rig.key_secret"
    assert made["secret"] == str(secret) and secret.stat().st_mode & 0o777 == 0o600
    assert "secret-key" not in secret.with_suffix(".key").read_text()
    before = secret.read_text()
    assert ofuctl("keygen", tmp_path / "new" / "rig").returncode == 2
    assert secret.read_text() == before


def test_only_listed_keys_reach_control_commands_and_telemetry(start_service, tmp_path):
    server, server_secret, _ = write_keys(tmp_path / "server")
    listed = {"server_key": server, "client_key": write_keys(tmp_path / "clients" / "rig")[1]}
    _, stranger_secret, stranger_key = write_keys(tmp_path / "stranger")
    service = start_service("--key", server_secret, "--allow", tmp_path / "clients")
    strangers = [(server, stranger_secret), (None, None)]
    listeners = [
        connect(zmq.SUB, service.telemetry, client_options(*keys) | {zmq.SUBSCRIBE: b""})
        for keys in strangers
    ]
    with (
        Link(service.endpoint, "rig", n=1, m=1, timeout=30, **listed) as link,
        Subscriber(service.endpoint, **listed) as feed,
    ):
        link.step([1])
        assert link.answered and service.status(**listed)["loops"][0]["ticks"] == 1
        assert wait_until(lambda: feed.receive(1))
        for keys in strangers:
            with pytest.raises(RunError):
                request(service.endpoint, {"type": "reset", "plant": "rig"}, 0.5, *keys)
    assert wait_until(lambda: logged(service, "client_denied"))[0]["key"] == stranger_key
    for listener in listeners:
        with listener:
            assert not listener.poll(0)


@pytest.mark.parametrize("option", ["bind", "telemetry"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example"])
def test_listening_beyond_loopback_needs_keys_or_insecure(option, host):
    """Security only judges the endpoint; nothing is bound."""
    Security(Options(**{option: f"tcp://{host}:1"}, insecure=True), print)
    with pytest.raises(InputError, match="--insecure"):
        Security(Options(**{option: f"tcp://{host}:1"}), print)


def test_metrics_stay_on_loopback():
    with pytest.raises(InputError, match="--insecure"):
        Metrics("*:0", insecure=False)


def test_wrong_key_files_are_named(tmp_path):
    public, secret, _ = write_keys(tmp_path / "a")
    (tmp_path / "text").write_text("hello")
    for keys, cause in (
        ((public, public), "no private key"),
        ((public, None), "both"),
        ((tmp_path / "text", secret), "not a key file"),
        ((tmp_path / "absent", secret), "cannot read"),
    ):
        with pytest.raises(InputError, match=cause):
            client_options(*keys)
