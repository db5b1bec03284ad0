import pytest
import zmq

from controller_service.service.config import Config
from protocol import Link
from protocol.endpoints import as_seen_from, bind
from protocol.errors import InputError, RunError, SettingsError

FILE = """
version = 1
[service]
state = "state"
[defaults]
method = "sw-ofu"
du_max = 0.5
[plants.rig]
n = 2
u_min = -1
u_max = 1
u_safe = 0.25
x_max = [5, inf]
window = 30
"""


@pytest.fixture
def config(config_file):
    return Config.load(config_file(FILE), {"bind": "ipc://here", "record": None})


def test_paths_start_at_the_file_and_the_command_line_wins(config, tmp_path):
    assert (config.options.state, config.options.bind) == (tmp_path / "state", "ipc://here")


def test_hello_can_narrow_a_limit_but_not_widen_or_remove_one(config):
    hello = {"m": 1, "u_min": -0.5, "u_max": 9, "du_max": None, "x_max": [None, 7], "u_safe": 0}
    found = config.settings_for("rig", hello | {"window": 40}).as_dict()
    wanted = {"u_min": [-0.5], "u_max": [1], "du_max": [0.5], "x_max": [5, 7], "u_safe": [0.25]}
    assert found.items() >= (wanted | {"window": 40, "method": "sw-ofu"}).items()


def test_model_of_the_file_is_not_used_at_another_rate(config_file):
    text = "[defaults]\nn = 1\nm = 1\ndt = 1.0\nmodel = {A = 0.9, B = 0.1}"
    config, warnings = Config.load(config_file(text), {}), []
    assert config.settings_for("rig", {"dt": 1.01}, warnings.append).model.A == 0.9
    assert config.settings_for("rig", {"dt": 0.5}, warnings.append).model is None
    assert len(warnings) == 1


def test_other_plants_get_the_defaults_alone(config):
    found = config.settings_for("other", {"n": 3, "m": 1}).as_dict()
    assert (found["du_max"], found["u_max"]) == ([0.5], None)


@pytest.mark.parametrize(("hello", "named"), [({"n": 3}, "n is 2"), ({"u_min": 2}, "u_min")])
def test_hello_that_contradicts_the_file_is_refused(config, hello, named):
    with pytest.raises(SettingsError, match=named):
        config.settings_for("rig", {"m": 1} | hello)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[servise]", "did you mean 'service'"),
        ("[service]\nbnd = 'x'", "did you mean 'bind'"),
        ("[plants.a]\nu_mx = 1", r"plants.'a'.*did you mean 'u_max'"),
        ("[plants.a]\nu_min = [1, 2]\nu_max = [3, 0]", "u_min must lie below"),
        ("[service]\nkey = 'k'", "--allow"),
        ("version = 2", "version 2"),
    ],
)
def test_mistakes_are_found_at_the_start(config_file, text, named):
    with pytest.raises(InputError, match=named):
        Config.load(config_file(text), {})


def test_link_keeps_the_files_limits_even_without_the_controller(start_service, config_file):
    service = start_service(config_file(FILE))
    with Link(service.endpoint, "rig", n=2, m=1, u_min=-9, u_max=9, ride_through=0) as link:
        assert link.wait(60) and link.settings.u_max == [1]
        service.kill()
        assert link.step([0, 0], deadline=0) == [0.25]


def test_ipc_path_of_a_file_or_a_live_service_is_not_taken(tmp_path):
    (tmp_path / "notes").write_text("mine")
    context = zmq.Context.instance()
    with context.socket(zmq.ROUTER) as first, context.socket(zmq.ROUTER) as second:
        with pytest.raises(InputError, match="not a socket"):
            bind(first, f"ipc://{tmp_path}/notes")
        with pytest.raises(RunError, match="in use"):
            bind(second, bind(first, f"ipc://{tmp_path}/socket"))
    assert (tmp_path / "notes").read_text() == "mine"


def test_telemetry_on_every_interface_is_reached_through_the_same_host():
    assert as_seen_from("tcp://bench:5555", "tcp://0.0.0.0:4000") == "tcp://bench:4000"
