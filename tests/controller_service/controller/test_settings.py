import json
import pickle

import control
import numpy as np
import pytest
from scipy import signal

from protocol.errors import InputError, LimitError, SettingsError
from protocol.files import read_toml
from protocol.settings import Settings


def parse(**values):
    return Settings.parse({"n": 2, "m": 1} | values)


def test_weights_and_scales_follow_from_each_other():
    settings = parse(x_scale=[0.5, 10], u_min=2, u_max=10)
    assert np.diag(settings.Q) == pytest.approx([4, 0.01])
    assert settings.R.item() == pytest.approx(1 / 16)
    assert settings.u_safe.tolist() == [2]
    assert parse(Q=[4, 0]).x_scale.tolist() == [0.5, 1]
    assert (parse(dt=0.01).budget, parse().budget) == (0.005, None)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"windw": 5}, "did you mean 'window'"),
        ({"method": "swofu"}, "did you mean 'sw-ofu'"),
        ({"Q": [1, 2, 3]}, "Q must be one number or 2"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [1e12, -1e-6]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"u_min": 1, "u_max": -1}, "u_min must lie below u_max"),
        ({"x_min": [0, 5], "x_max": 1}, "x_min must lie below x_max"),
        ({"u_max": 1, "u_safe": 2}, "u_safe must lie between"),
        ({"du_max": 0}, "du_max must be positive"),
        ({"x_scale": [1, float("nan")]}, "x_scale must be finite"),
        ({"model": {"A": np.eye(3), "B": [0, 1]}}, r"model.A must have shape \(2, 2\)"),
        ({"model": {"A": np.eye(2), "B": [0, 1], "stride": 3}}, "stride must be a power of two"),
        ({"model": {"A": np.eye(2), "B": [0, 1], "delay": 25}}, "blocks from 0 to 24"),
        ({"model": {"A": np.eye(2), "B": [0, 1], "delay": 0.5}}, "delay must hold whole"),
        ({"response_time": 0}, "response_time: input should be greater than 0"),
        ({"direction": [1, 2]}, "direction must hold 1 where"),
        ({"direction": [1, 1, 1]}, r"direction must have shape \(2, 1\)"),
        ({"dt": "0.1"}, "dt: must be a number"),
        ({"n": 2.5}, "n: "),
        ({"n": None}, "n: field required"),
    ],
)
def test_a_mistake_names_its_setting(values, words):
    with pytest.raises(SettingsError, match=words):
        parse(**values)


@pytest.mark.parametrize("values", [{"n": 65}, {"m": 33}, {"window": 10**7}, {"candidates": 10**9}])
def test_beyond_a_limit_is_refused_as_such(values):
    with pytest.raises(LimitError, match=f"{next(iter(values))}: .* beyond the limit"):
        parse(**values)


def test_a_rank_one_weight_is_accepted_despite_rounding():
    Q = np.outer([-100, 1], [-100, 1]) - 1e-16 * np.eye(2)
    np.testing.assert_allclose(parse(Q=Q).Q, Q)


def test_settings_in_force_survive_json():
    settings = parse(n=[2.0], x_max=[3, None], u_max=1, model={"A": np.eye(2), "B": [0, 1]})
    again = Settings.parse(json.loads(json.dumps(settings.as_dict(), allow_nan=False)))
    assert again.as_dict() == settings.as_dict()
    assert again.x_max.tolist() == [3, np.inf]


def test_the_epoch_can_be_set_from_the_variation_budget():
    assert parse(epoch={"ticks": 8000, "variation": 8}).epoch == 100


@pytest.mark.parametrize("library", [control.ss, signal.StateSpace])
def test_a_continuous_state_space_object_is_sampled_at_dt(library):
    system = ([[0, 1], [-400, -3]], [[0], [50]], np.eye(2), np.zeros((2, 1)))
    A, B, *_ = signal.cont2discrete(tuple(map(np.array, system)), 0.1)
    model = parse(model=library(*system), dt=0.1).model
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([A, B]), rtol=1e-10)
    with pytest.raises(SettingsError, match="dt must be given"):
        parse(model=library(*system))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_toml_saved_on_windows_loads(tmp_path, encoding):
    path = tmp_path / "rig.toml"
    path.write_bytes("version = 1\r\nx_scale = 5  # °C\r\n".encode(encoding))
    assert read_toml(path) == {"x_scale": 5}


@pytest.mark.parametrize(
    ("data", "words"),
    [(b'\nname = "r\xe9acteur"', "line 2"), (b"version = 2", "version 2"), (b"a = ", "valid TOML")],
)
def test_toml_that_cannot_be_trusted_names_the_cause(tmp_path, data, words):
    (tmp_path / "rig.toml").write_bytes(data)
    with pytest.raises(InputError, match=words):
        read_toml(tmp_path / "rig.toml")


def test_hints_and_a_model_in_blocks_survive_json():
    model = {"A": [[0.5, 0], [0, 0.5]], "B": [[1], [2]], "delay": [[3], [24]], "stride": 64}
    given = parse(response_time=30, direction=-1, model=model)
    settings = Settings.parse(json.loads(json.dumps(given.as_dict())))
    assert (settings.response_time, settings.direction.tolist()) == (30, [[-1], [-1]])
    assert not settings.direction.flags.writeable
    assert settings.model.as_dict() == model
    assert set(parse(model=model | {"stride": 1, "delay": 0}).model.as_dict()) == {"A", "B"}


def test_pickles_from_before_the_hints_gain_their_defaults():
    settings = parse(model={"A": np.eye(2), "B": [0, 1]})
    expected = settings.as_dict()
    del vars(settings)["response_time"], vars(settings)["direction"]
    del vars(settings.model)["stride"], vars(settings.model)["delay"]
    again = pickle.loads(pickle.dumps(settings))
    assert again.as_dict() == expected
    assert again.model.delay.tolist() == [[0], [0]]
