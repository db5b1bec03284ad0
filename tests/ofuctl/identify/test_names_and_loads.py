"""What the config says besides A and B: names, units and measured loads."""

import numpy as np
import pytest

from ofuctl.export import write_csv
from ofuctl.identify.logs.units import name_and_unit
from ofuctl.recordings.reader import Recording
from protocol.errors import LimitError
from protocol.files import read_toml
from protocol.settings import Settings
from tests.ofuctl.identify.plants import answer, identified, sensed, steps
from tests.ofuctl.identify.test_identify_command import identify
from tests.ofuctl.recordings.runs import NAMES, OPERATED


def settings_from(tmp_path, header, columns, *arguments):
    log, config = tmp_path / "log.csv", tmp_path / "rig.toml"
    np.savetxt(log, np.transpose(columns), delimiter=",", header=header, encoding="utf-8")
    result = identify(log, *arguments, "--no-past", "--no-plot", "--out", config)
    return Settings.parse(read_toml(config)["defaults"]), result


@pytest.mark.parametrize(
    ("label", "name", "unit"),
    [
        ("Temperature 1 (degC)", "Temperature 1", "degC"),
        ("flow[l/h]", "flow", "l/h"),
        ("k (W/(m K))", "k", "W/(m K)"),
        ("speed / m/s", "speed", "m/s"),
        ("C1 in V", "C1", "V"),
        ("temp_degC", "temp", "degC"),
        *((k, k, "") for k in ("Channel A", "Dev0/ai0", "V(out)", "temp_min", "Heater 1", "dx/dt")),
    ],
)
def test_a_label_is_split_only_at_a_unit(label, name, unit):
    assert name_and_unit(label) == (name, unit)


def test_names_and_units_reach_the_config_as_text(tmp_path):
    u, name = steps(200, 10), '=a\\b" ]\x7f温 ' + "long" * 20
    header = f"Heater [%],{name} (°C)"
    settings, _ = settings_from(tmp_path, header, [u, answer(u, [5])], "--states=2", "--inputs=1")
    assert (settings.x_names, settings.x_units) == ((name[:64],), ("°C",))
    assert (settings.u_names, settings.u_units) == (("Heater",), ("%",))


def test_a_log_without_a_header_names_nothing(tmp_path):
    u = steps(200, 10)
    settings_from(tmp_path, "", [u, answer(u, [5])], "--states=2", "--inputs=1")
    assert "names" not in (tmp_path / "rig.toml").read_text()


def test_a_load_is_fitted_beside_the_input(tmp_path):
    u, d, x = steps(300, 10), 20 + 5 * np.sin(np.arange(300) / 15), np.zeros(300)
    for k in range(299):
        x[k + 1] = 0.9 * x[k] + 0.3 * u[k] - 0.2 * d[k] + 1
    d[100] = -999
    columns = ("--states=x", "--inputs=u", "--loads=inflow")
    settings, result = settings_from(tmp_path, "inflow,u,x", [d, u, x], *columns)
    model = settings.model
    np.testing.assert_allclose(np.c_[model.A, model.B, model.D, model.c], [[0.9, 0.3, -0.2, 1]])
    assert (settings.m, settings.d_scale.tolist(), settings.u_names) == (1, [5.0], ("u",))
    assert (result["loads"], result["warnings"]) == (["inflow"], [])
    assert result["response"]["gain"] == [[pytest.approx(3)]]
    assert result["load_response"]["gain"] == [[pytest.approx(-2)]]


def test_a_recording_and_its_export_bring_their_names_and_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_csv(Recording(OPERATED), tmp_path / "run.csv", model=False)
    quick = ("--no-past", "--no-plot")
    recorded, exported = identify(OPERATED, *quick), identify("run.csv", *quick)
    assert (recorded["d_scale"], exported["model"]) == ([1.0], recorded["model"])
    for result in (recorded, exported):
        config = read_toml(result["config"])
        settings = Settings.parse(config.get("defaults") or config["plants"]["rig"])
        assert {name: list(getattr(settings, name)) for name in NAMES} == NAMES
        assert settings.model.D.shape == (2, 1)
    assert identify(OPERATED, "--states=time", *quick)["states"] == ["x2"]
    assert identify("run.csv", "--states=x2: time", *quick)["states"] == ["x2"]


def test_a_load_gets_its_own_delay():
    u, d = steps(400, 25), steps(400, 25, seed=3)
    x = sensed(answer(u, [8], dead=2, gain=2) + answer(d, [8], dead=9, gain=-1), 0.01)
    model = identified(x, np.c_[u, d], loads=1).model.as_dict()
    model = Settings.parse({"n": 1, "m": 1, "d_scale": 1, "model": model}).model
    assert (model.stride, model.delay.item(), model.d_delay.item()) == (1, 2, 9)
    assert model.D.item() / model.B.item() == pytest.approx(-0.5, rel=0.02)


def test_a_still_load_warns_but_does_not_blame_the_inputs():
    u = steps(200, 10)
    found = identified(answer(u, [5]), np.c_[u, np.ones(200)], loads=1, past_samples=False)
    assert not found.input_problems
    assert found.doubts == ["the load 'u1' never changes, so its effect is unknown"]


def test_more_loads_than_a_loop_takes_are_refused():
    with pytest.raises(LimitError, match="9 loads"):
        identified(np.zeros(50), np.zeros((50, 10)), loads=9)
