"""What `--check` makes of the fields of a line."""

import pytest

from ofuctl.bridge.check import check_sensors
from ofuctl.bridge.config import load_bridge
from tests.ofuctl.bridge.devices import write_config


@pytest.fixture
def check(board, tmp_path):
    def check(line, n, **serial):
        board.script += [line(k).encode() + b"\n" for k in range(6)]
        config = write_config(
            tmp_path,
            serial={"port": str(board.path), "timeout": 30} | serial,
            controller={"n": n, "m": 1, "u_min": 0, "u_max": 100},
        )
        found = check_sensors(load_bridge(config), 5)
        found.problems = [problem for problem in found.problems if "raise dt" not in problem]
        return found

    return check


def test_each_field_is_shown_with_what_it_is_taken_for(check):
    found = check(lambda k: f"{k + 1},2{k},40", 1, request="? {count}")
    fields = [(f["source"], f["taken_for"], f["latest"]) for f in found.as_dict()["fields"]]
    assert fields == [("field 2", "state 1", 25), ("field 3", "input 1", 40)]
    assert found.problems == found.doubts == []


@pytest.mark.parametrize(
    "line", [lambda k: "20,0", lambda k: f"20.{k},35", lambda k: f"20.{k},{50 * (k > 3)}"]
)
def test_an_input_taken_for_a_second_state_fails_the_check(check, line):
    (problem,) = check(line, 2).problems
    assert "field 2 is taken for a state" in problem and "set n = 1" in problem


def test_two_sensors_pass_and_at_rest_are_only_doubted(check):
    for line, options in (
        (lambda k: f"20.{k},21.{k}", {}),
        (lambda k: f"20.{k},-3", {}),
        (lambda k: "20,0", {"read_back": False}),
    ):
        found = check(line, 2, **options)
        assert found.problems == found.doubts == []
    found = check(lambda k: "20,21", 2)
    assert not found.problems and "field 2" in found.doubts[0]


@pytest.mark.parametrize("line", [lambda k: f"20,21.{k}", lambda k: "20,1013"])
def test_a_second_sensor_taken_for_the_input_is_doubted(check, line):
    assert "field 2 is taken for input 1" in check(line, 1).doubts[0]
