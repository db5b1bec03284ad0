"""Who may look and who may operate, with a real service to show what got through."""

import http.client
import json
from contextlib import closing

import pytest

from ofuctl.watch.board import Board
from ofuctl.watch.desk import FRESH_SECONDS, Desk
from ofuctl.watch.server import PageServer
from protocol import Link
from protocol.errors import RunError
from protocol.operator import Operator
from tests.ofuctl.watch.serving import serving


def ask(server, path, body=None, **headers):
    body = json.dumps(body) if isinstance(body, dict) else body
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    with closing(http.client.HTTPConnection(*server.server_address)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def panel(service, operate):
    board = Board()
    return serving(board, Desk(Operator(service.endpoint, timeout=60), board, operate))


@pytest.fixture
def link(service, plant_name):
    limits = {"u_min": 0, "u_max": 1, "method": "sw-ofu", "candidates": 0, "timeout": 60}
    with Link(service.endpoint, plant_name, n=1, m=1, **limits) as link:
        link.wait(60)
        link.step([0.0])
        yield link


def test_the_page_is_served_on_loopback_and_under_local_names_only():
    with serving(Board()) as server:
        address, port = server.server_address
        assert address == "127.0.0.1" and server.url == f"http://127.0.0.1:{port}/"
        for host in (f"localhost:{port}", "[::1]:9000", "127.0.0.1"):
            assert ask(server, "/state", Host=host)[0] == 200
        for host in (f"localhost.example:{port}", "127.0.0.1.example", "localhost:1@example"):
            assert ask(server, "/state", Host=host)[0] == 403
        assert ask(server, "/state", Origin="http://other.example")[0] == 403
        assert ask(server, "/absent")[0] == 404 and ask(server, "/trend?span=7")[0] == 400
        with pytest.raises(RunError, match=f"port {port}"):
            PageServer(Board(), "here", port)


def test_a_command_needs_operate_this_start_s_token_and_the_page_s_own_origin(
    service, link, plant_name
):
    stop = {"plant": plant_name, "do": "stop"}
    with panel(service, False) as reader, panel(service, True) as old, panel(service, True) as new:
        right, port = {"Authorization": f"Bearer {new.token}"}, new.server_address[1]
        for given in ("Bearer ", "Bearer None", right["Authorization"]):
            assert ask(reader, "/command", stop, Authorization=given)[0] == 403
        for headers in (
            {},
            {"Authorization": f"Bearer {old.token}"},
            {"Authorization": "Bearer é"},
            right | {"Origin": "null"},
            right | {"Origin": f"http://127.0.0.1:{old.server_address[1]}"},
            right | {"Sec_Fetch_Site": "cross-site"},
            right | {"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"},
        ):
            assert ask(new, "/command", stop, **headers)[0] == 403, headers
        assert ask(new, f"/command?plant={plant_name}&do=stop", **right)[0] == 404
        assert all(new.token not in ask(new, path, **right)[1] for path in ("/", "/state"))
        link.step([0.0])
        assert link.trip is None
        assert ask(new, "/command", stop, Origin=f"http://127.0.0.1:{port}", **right)[0] == 200
        link.step([0.0])
        assert link.trip.cause == "stop"


def test_a_wrong_or_late_command_is_refused_with_its_cause_but_a_stop_is_never_late(
    service, link, plant_name
):
    with panel(service, True) as server:

        def send(body):
            return ask(server, "/command", body, Authorization=f"Bearer {server.token}")

        late = json.loads(ask(server, "/state")[1])["stamp"] - FRESH_SECONDS
        manual = {"plant": plant_name, "do": "manual", "values": [1]}
        for body, cause in (
            ("{", "JSON"),
            ("[" * 10_000, "JSON"),
            ("[]", "JSON object"),
            (manual | {"do": "hello"}, "do:"),
            (manual | {"do": "auto"}, "takes no values"),
            (manual | {"do": "x_ref", "values": None}, "needs values"),
            (manual | {"values": [True]}, "number"),
            (manual | {"values": [float("nan")]}, "finite"),
            (manual | {"values": []}, "manual"),
            (manual | {"values": [2]}, "u_max"),
            (manual | {"plant": "absent"}, "absent"),
            (manual | {"stamp": late}, "out of date"),
        ):
            status, text = send(body)
            assert status == 400 and cause in text, (body, text)
        link.step([0.0])
        assert link.mode == "normal"
        assert send({"plant": plant_name, "do": "stop", "stamp": late})[0] == 200
