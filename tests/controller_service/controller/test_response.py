import json
import re

import numpy as np
import pytest

from controller_service.response import Response, describe
from protocol.settings import Settings


def model_of(n=1, m=1, **parts):
    return Settings.parse({"n": n, "m": m, "model": parts}).model


def with_poles(*poles, gain=1.0, **parts):
    a = -np.poly(poles).real[1:]
    return model_of(A=a[0], A_past=a[1:].tolist(), B=gain * (1 - a.sum()), **parts)


@pytest.mark.parametrize("lag", [3, 50, 2000, 50_000])
def test_a_lag_with_dead_time_gives_its_own_figures_back(lag):
    found = describe(with_poles(np.exp(-1 / lag), gain=-2.5, delay=7), 0.1, dt=0.5)
    assert found.gain.item() == pytest.approx(-2.5, rel=1e-3)
    assert found.response_time.item() == pytest.approx(0.5 * (lag + 7), rel=0.01)
    assert found.dead_time.item() == pytest.approx(3.5, abs=0.005 * lag + 0.05)


def test_blocks_are_counted_in_ticks():
    found = describe(with_poles(np.exp(-1 / 8), stride=32, delay=5), 0.1, dt=None)
    assert found.response_time.item() == pytest.approx(32 * 12.5, rel=0.01)
    # The exact figure is 400.5, which may round either way.
    assert re.fullmatch("gain 1, response time 40[01] ticks, dead time 145 ticks", found.text(0, 0))


@pytest.mark.parametrize("pole", [1, 1 - 1e-8])
def test_an_integrator_or_an_endless_lag_has_a_slope_and_no_gain(pole):
    found = describe(model_of(A=pole, B=0.2, delay=4), 0, dt=0.1)
    assert np.isnan(found.gain.item())
    assert found.text(0, 0) == "integrates at 2 per s, dead time 0.4 s"


def test_a_resonance_answers_on_its_first_swing():
    pole = np.exp(-0.002 + 0.1j)
    found = describe(with_poles(pole, pole.conjugate(), gain=3), 0, None)
    assert found.gain.item() == pytest.approx(3)
    assert found.response_time.item() == pytest.approx(np.arccos(np.exp(-1)) / 0.1, rel=0.05)


def test_an_inverse_response_counts_as_dead_time():
    found = describe(model_of(A=0.9, B=-0.5, B_past=[0.6]), 0, None)
    assert found.gain.item() == pytest.approx(1)
    assert found.dead_time.item() == pytest.approx(1 + np.log(1.5) / -np.log(0.9), rel=0.02)


def test_each_pair_is_judged_by_itself_and_survives_json():
    A = [[1.5, 0, 0, 0], [0, 1, 0.1, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.5]]
    model = model_of(
        4, 2, A=A, B=[[1, 0], [0, 0], [1, 0], [0, 1]], B_past=[np.eye(4, 2, -2) * [0, -1]]
    )
    sent = json.dumps(describe(model, [1, 2, 3, np.nan], None).as_dict(), allow_nan=False)
    found = Response.from_dict(json.loads(sent))
    np.testing.assert_allclose(found.gain, [[np.nan, 0], [np.nan, 0], [2, 0], [0, 0]])
    assert found.slope[1, 0] == pytest.approx(0.2)
    assert found.lines()[:3] == [
        "x1 from u1: does not settle by itself, dead time 0 ticks",
        "x1 from u2: no lasting effect",
        "x1: sensor noise 1",
    ]


@pytest.mark.parametrize("poles", [(1, 1), (1.1, 0.9), (-1.2,), (np.exp(0.3j), np.exp(-0.3j))])
def test_what_never_settles_has_neither_gain_nor_slope(poles):
    a = -np.poly(poles).real[1:]
    found = describe(model_of(A=a[0], A_past=a[1:].tolist(), B=1), 0, None)
    assert np.isnan([found.gain, found.slope, found.response_time]).all()


@pytest.mark.parametrize(
    "poles", [(0.5,), (0.9, 0.8), (0.97, 0.97, 0.97), (0.98 + 0.15j, 0.98 - 0.15j)]
)
@pytest.mark.parametrize(("stride", "delay"), [(1, 0), (1, 12), (64, 3)])
def test_a_folded_model_keeps_the_steady_state_and_about_the_speed(poles, stride, delay):
    model = with_poles(
        *poles, gain=2, c=1 - np.sum(-np.poly(poles).real[1:]), stride=stride, delay=delay
    )
    A, B, c = model.folded()
    assert (B.item() / (1 - A.item()), c.item() / (1 - A.item())) == pytest.approx((2, 1))
    whole, folded = (describe(each, 0, None) for each in (model, model_of(A=A, B=B)))
    assert folded.response_time.item() == pytest.approx(whole.response_time.item(), rel=0.35)
