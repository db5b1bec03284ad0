"""Hints and models in blocks on their way in, and what was learned on its way out."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from controller_service import Controller
from controller_service.service.config import Config
from controller_service.service.orders import Orders
from controller_service.service.responses import Responses
from ofuctl.cli.main import build_app
from protocol import Link
from protocol.client import request
from protocol.errors import InputError
from tests.support.waiting import wait_until

IN_BLOCKS = {"A": [[0.9]], "B": [[0.2]], "delay": [[3]], "stride": 16}
FILE = """
[defaults]
method = "sw-ofu"
response_time = 30
model = {A = [[0.9]], B = [[0.2]], delay = [[3]], stride = 16}
"""


def test_a_welcome_keeps_the_model_in_its_settings_to_the_first_form(start_service, config_file):
    service = start_service(str(config_file(FILE)))
    hello = {"type": "hello", "version": 1, "plant": "raw", "n": 1, "m": 1}
    welcome = request(service.endpoint, hello)
    model = welcome["settings"]["model"]
    assert set(model) == {"A", "B", "c"} and welcome["block_model"] == IN_BLOCKS
    assert model["B"][0][0] / (1 - model["A"][0][0]) == pytest.approx(2)
    with Link(service.endpoint, "linked", n=1, m=1, direction=-1) as link:
        assert link.wait(30)
        assert link.settings.model.as_dict() == IN_BLOCKS
        assert (link.settings.response_time, link.settings.direction.item()) == (30, -1)


@pytest.mark.parametrize(
    ("lines", "n", "m"),
    [
        ("direction = [[1, 0, -1], [0, 1, 0]]", 2, 3),
        ("direction = [1, -1]", 2, 1),
        ("direction = [1, -1]\nu_max = [1, 2]", 1, 2),
        ("direction = [1, -1]\nm = 2", 1, 2),
        ("direction = [1, -1]\nn = 1", 1, 2),
    ],
)
def test_a_file_may_give_direction_without_the_shape(config_file, lines, n, m):
    config = Config.load(config_file(f"[defaults]\n{lines}"), {})
    assert config.settings_for("rig", {"n": n, "m": m}).direction.shape == (n, m)


@pytest.mark.parametrize("name", ["u_start", "u_probe"])
def test_a_file_may_give_a_hint_for_each_input_without_the_shape(config_file, name):
    config = Config.load(config_file(f"[defaults]\n{name} = [1, 2]"), {})
    assert getattr(config.settings_for("rig", {"n": 1, "m": 2}), name).tolist() == [1, 2]
    with pytest.raises(InputError, match=f"{name} .*(between|within)"):
        config.settings_for("rig", {"n": 1, "m": 2, "u_min": 0, "u_max": 1})


def test_status_says_what_was_learned(start_service):
    endpoint, x = start_service().endpoint, 0.0

    def table():
        return CliRunner().invoke(build_app(), ["status", "--connect", endpoint]).stdout

    settings = {"n": 1, "m": 1, "dt": 2, "method": "sw-ofu", "ridge": 1e-6, "timeout": 30}
    with Link(endpoint, "tank", **settings) as link:
        assert link.wait(30)
        assert "nothing learned yet" in table()
        link.step(x)
        for u in np.random.default_rng(0).normal(size=40):
            x = 0.9 * x + 0.3 * u
            link.step(x, u_applied=u)
        response = request(endpoint, {"type": "status"})["loops"][0]["response"]
        assert response["gain"] == [[pytest.approx(3, rel=1e-3)]]
        assert response["gain_std"][0][0] >= 0
        assert re.search(r"x1 from u1: gain 3 ± \S+, response time 19 s, dead time 0", table())


def test_status_has_the_read_outs_of_the_same_controller_here(service, plant_name):
    settings = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_scale": 2}
    twin, x = Controller(**settings), 20.0

    def told():
        loops = request(service.endpoint, {"type": "status"})["loops"]
        return next(loop for loop in loops if loop["plant"] == plant_name)

    with Link(service.endpoint, plant_name, timeout=60, **settings) as link:
        assert link.wait(60)
        assert [told()[k] for k in ("ready", "margins", "response")] == [False, None, None]
        for _ in range(300):
            twin.step([x], [50])
            x += 0.05 * (20 - x) + 0.04 * link.step([x], [50])[0]
            loop = told()
            assert (loop["ready"], loop["phase"]) == (twin.ready, twin.phase)
        assert twin.ready
        wait_until(lambda: told()["margins"] == twin.margins.as_dict())
        wait_until(lambda: told()["response"] == twin.response.as_dict())


@pytest.fixture
def loop():
    controller = Controller(n=1, m=1, method="sw-ofu", model={"A": 0.5, "B": 1})
    return SimpleNamespace(
        id="L1", ticks=0, controller=controller, settings=controller.settings, orders=Orders()
    )


def test_a_loop_is_described_again_only_after_a_tick_and_a_pause(loop):
    responses = Responses(clock=itertools.count().__next__)
    first = responses.of([loop])[0]["response"]
    loop.ticks += 1
    assert responses.of([loop])[0]["response"] is first
    later = [responses.of([loop])[0]["response"] for _ in range(200)]
    assert later[-1] is not first and len(set(map(id, later))) == 2


def test_ready_and_phase_do_not_wait_for_the_pause(loop, monkeypatch):
    responses = Responses(clock=itertools.count().__next__)
    [first] = responses.of([loop])
    monkeypatch.setattr(Controller, "ready", not first["ready"])
    monkeypatch.setattr(Controller, "phase", "recover")
    [then] = responses.of([loop])
    assert (then["ready"], then["phase"]) == (not first["ready"], "recover")
    assert then["response"] is first["response"]


@pytest.mark.parametrize(("torn_reads", "gain"), [(1, [[pytest.approx(2)]]), (99, None)])
def test_a_half_rewritten_model_does_not_fail_the_status(loop, monkeypatch, torn_reads, gain):
    reads = itertools.count()

    def margins(_):
        if next(reads) < torn_reads:
            raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(Controller, "margins", property(margins))
    [told] = Responses().of([loop])
    assert (told["response"] and told["response"]["gain"]) == gain
