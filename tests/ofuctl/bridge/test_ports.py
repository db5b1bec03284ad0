"""Getting a connection: slow boards, network ports, and the causes of a failure."""

import errno
import os
import socket
import time
from contextlib import closing, suppress
from types import SimpleNamespace

import numpy as np
import pytest
import serial
import serial.rfc2217

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import fault
from tests.ofuctl.bridge.devices import Listener
from tests.support.waiting import wait_until

WORD = {"address": 0, "type": "int16"}
MAP = {"states": [WORD], "inputs": [WORD | {"address": 1, "scale": 0.1}]}
KINDS = {
    "serial": lambda port: {"serial": {"port": port}},
    "rtu": lambda port: {"modbus": MAP | {"serial_port": port}},
    "tclab": lambda port: {"tclab": {"port": port}, "controller": {}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_busy_or_forbidden_port_is_named(device, board, tmp_path, kind, monkeypatch):
    assert "no such port" in fault(device(**KINDS[kind](str(tmp_path / "absent"))))
    with serial.Serial(str(board.path), exclusive=True):
        assert "another program" in fault(device(**KINDS[kind](str(board.path))))
    assert not board.lines

    # No file's mode keeps root out.
    def forbidden(path, *more):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)

    monkeypatch.setattr(serial.serialposix, "os", SimpleNamespace(**vars(os) | {"open": forbidden}))
    assert "dialout" in fault(device(**KINDS[kind](str(board.path))))


def test_a_refused_connection_and_a_wrong_url_are_named(device):
    with closing(Listener(None)) as closed:
        for tables in (
            {"modbus": MAP | {"host": "127.0.0.1", "port": closed.port}},
            {"serial": {"port": f"socket://127.0.0.1:{closed.port}"}},
            {"serial": {"port": f"rfc2217://127.0.0.1:{closed.port}"}},
        ):
            assert "Connection refused" in fault(device(**tables))
    assert "'rfc2271' not known" in fault(device(serial={"port": "rfc2271://127.0.0.1:1"}))


def test_a_board_that_restarts_on_open_is_given_the_time(device, stack, impatient):
    def board(connection):
        opened = time.monotonic()
        for line in connection.makefile("rb"):
            if line == b"?\n" and time.monotonic() - opened > 0.5:
                connection.sendall(b"21.5\n")

    listener = stack.enter_context(closing(Listener(board).start()))
    table = {"port": f"socket://127.0.0.1:{listener.port}", "reconnect_after": 0.05}
    assert device(serial=table | {"timeout": 0.05}).await_reading() == 21.5
    assert listener.clients == 1


def test_a_board_that_never_answers_is_given_up(device, board, impatient):
    board.mute = True
    rig = device(serial={"port": str(board.path), "boot_time": 0.2, "reconnect_after": 0.05})
    with pytest.raises(PlantFault, match=r"no reading.*baud, request.*boot_time"):
        rig.await_reading()
    with pytest.raises(PlantFault, match="no reading"):
        rig.stop(np.array([0.5]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
@pytest.mark.parametrize("request_line", ["?", ""])
def test_rfc2217(device, stack, request_line):
    heard = bytearray()

    def server(connection):
        port = serial.serial_for_url("loop://")
        manager = serial.rfc2217.PortManager(port, SimpleNamespace(write=connection.sendall))
        connection.settimeout(0.01)
        while True:
            try:
                if not (data := connection.recv(1024)):
                    return
            except TimeoutError:
                data = b""
            text = b"".join(manager.filter(data))
            heard.extend(text)
            if b"?" in text or not request_line:
                connection.sendall(b"21.5\n")

    listener = stack.enter_context(closing(Listener(server).start()))
    url = f"rfc2217://127.0.0.1:{listener.port}"
    rig = device(serial={"port": url, "request": request_line, "timeout": 5})
    assert rig.await_reading() == 21.5
    rig.stop(np.array([0.5]))
    wait_until(lambda: b"U 0.500000\n" in heard)


@pytest.mark.parametrize("kind", ["modbus", "serial"])
def test_commands_that_the_network_held_up_do_not_arrive_after_closing(device, kind):
    with socket.socket() as server:
        # A far end that reads nothing holds bytes back as a dead network does.
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        server.bind(("127.0.0.1", 0))
        server.listen()
        port, count = server.getsockname()[1], 60
        floats = [{"address": 4 + 4 * i, "type": "float64"} for i in range(count // 2)]
        tables = {
            "modbus": MAP | {"host": "127.0.0.1", "port": port, "inputs": floats},
            "serial": {"port": f"socket://127.0.0.1:{port}"},
        }
        limits = {"n": 1, "m": len(floats), "u_min": 0, "u_max": 9}
        rig = device(**{kind: tables[kind] | {"timeout": 0.002}}, controller=limits)
        fault(rig, "within")
        for _ in range(count):
            with suppress(PlantFault):
                rig.write(np.ones(len(floats)))
        rig.close()
        received = 0
        with server.accept()[0] as far, suppress(ConnectionResetError):
            while data := far.recv(65536):
                received += len(data)
    # Each command has over 8 bytes for each input.
    assert 0 < received < count * 8 * len(floats) / 2
