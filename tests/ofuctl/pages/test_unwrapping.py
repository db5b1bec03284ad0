"""Angles in the plots, against the angle that was wrapped to make the readings."""

import numpy as np

from ofuctl.pages.unwrapping import Unwrapper


def drawn(x, x_ref, period, block=7):
    angles = Unwrapper(np.array([period, np.inf]))
    x, x_ref = np.c_[x, x], np.c_[x_ref, x_ref]
    parts = [angles.unwrap(x[k : k + block], x_ref[k : k + block]) for k in range(0, len(x), block)]
    lines, aims = (np.vstack(series) - angles.shift for series in zip(*parts, strict=True))
    np.testing.assert_array_equal(lines[:, 1], x[:, 1])
    return lines[:, 0], aims[:, 0]


def test_turns_are_continuous_through_missing_readings_and_end_at_the_set_point():
    aim = np.linspace(-1000, 30, 200)
    angle = aim + np.random.default_rng(0).normal(0, 10, 200)
    angle[[0, 6, 7, 8, 90]] = np.nan
    line, set_points = drawn(angle % 360, aim % 360, 360)
    np.testing.assert_allclose(line, angle)
    np.testing.assert_allclose(set_points[1:], aim[1:])


def test_a_pendulum_that_hangs_opposite_its_set_point_moves_neither_line():
    angle = np.pi + 0.01 * (-1) ** np.arange(50)
    line, set_points = drawn(np.angle(np.exp(1j * angle)), np.zeros(50), 2 * np.pi)
    assert np.ptp(line) < 0.021 and not set_points.any()


def test_an_overload_value_does_not_spoil_what_follows():
    line, _ = drawn([1, 9.9e37, 2, np.inf, 3], np.zeros(5), 360)
    np.testing.assert_allclose(line[[2, 4]], [2, 3])
