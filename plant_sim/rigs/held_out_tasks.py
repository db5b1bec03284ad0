"""Tasks that `auto` was not tuned on. The figures are typical, not measured."""

from plant_sim.rigs.lab import GRAVITY
from plant_sim.rigs.rig import Delay, Rig, Vector, measuring, vector
from plant_sim.rigs.task import Task


def _gantry(x: Vector, v: Vector, wind: float, _: float) -> Vector:
    _, sway, speed, swing = x
    acceleration = (v[0] - speed) / 0.3
    return speed, swing, acceleration, (wind - acceleration - GRAVITY * sway) / 1.5 - 0.1 * swing


def _flywheel(x: Vector, v: Vector, brake: float, _: float) -> Vector:
    speed, current = x
    torque = 0.08 * current - 2e-4 * speed - 0.1 * brake
    return torque / 1.2e-3, (v[0] - 1.2 * current - 0.08 * speed) / 0.012


def _tanks_in_series(x: Vector, v: Vector, draw: float, _: float) -> Vector:
    lower, upper, drawn = x
    return (
        (upper - lower - drawn) / 90,
        (1.2 * v[0] - upper) / 25,
        (8 * draw - drawn) / 25,
    )


def _crystalliser(x: Vector, v: Vector, reaction: float, _: float) -> Vector:
    liquor, jacket, supply = x
    return (
        (jacket - liquor + 2 * reaction) / 400,
        (supply - jacket + 0.3 * (liquor - jacket)) / 60,
        (80 - v[0] - supply) / 20,
    )


_LIMITED = (
    Task(
        rig=Rig(
            name="gantry",
            slope=_gantry,
            linear=True,
            start=[0, 0, 0, 0],
            resting_drive=[0],
            delays=[Delay(0, 1)],
            C=measuring([0, 1], of=4),
            noise=vector(0.001, 0.0005),
            u_min=vector(-1),
            u_max=vector(1),
            x_scale=vector(0.1, 0.02),
            dt=0.05,
            response_ticks=50,
        ),
        labels=("trolley (m)", "sway (rad)"),
        asked={"x_soft_min": [None, -0.06], "x_soft_max": [None, 0.06]},
        ticks=1550,
        set_points={0: [0.5, 0], 800: [3.5, 0], 1050: [1, 0], 1300: [5, 0]},
        horizon=80,
    ),
    Task(
        rig=Rig(
            name="flywheel",
            slope=_flywheel,
            linear=True,
            start=[0, 0],
            resting_drive=[0],
            delays=[Delay(0, 1)],
            C=measuring([0, 1], of=2),
            noise=vector(0.2, 0.03),
            u_min=vector(-24),
            u_max=vector(24),
            x_scale=vector(5, 1),
            dt=0.004,
            response_ticks=60,
        ),
        labels=("speed (rad/s)", "current (A)"),
        asked={
            "x_soft_min": [None, -5],
            "x_soft_max": [None, 5],
            "x_free": [False, True],
            "du_max": 2,
        },
        ticks=1500,
        set_points={0: [40, 0], 600: [180, 0], 900: [20, 0], 1200: [-100, 0]},
        horizon=40,
    ),
    Task(
        rig=Rig(
            name="tanks in series",
            slope=_tanks_in_series,
            linear=True,
            start=[0, 0, 0],
            resting_drive=[0],
            delays=[Delay(0, 3)],
            C=measuring([0, 1], of=3),
            noise=0.03,
            u_min=vector(0),
            u_max=vector(100),
            x_scale=vector(0.5, 2),
            dt=1.5,
            response_ticks=80,
        ),
        labels=("lower tank (cm)", "upper tank (cm)"),
        asked={"x_soft_max": [None, 60], "x_free": [False, True]},
        ticks=1850,
        set_points={0: [25, 0], 1000: [45, 0]},
        loads={0: 0, 600: 0.8, 800: 0, 1250: 1, 1400: 0.3, 1550: 0.9, 1700: 0},
        load_measured=True,
        horizon=70,
    ),
    Task(
        rig=Rig(
            name="crystalliser",
            slope=_crystalliser,
            linear=True,
            start=[80, 80, 80],
            resting_drive=[0],
            delays=[Delay(0, 2.5)],
            C=measuring([0, 1], of=3),
            noise=0.02,
            u_min=vector(0),
            u_max=vector(100),
            x_scale=vector(0.5, 1),
            dt=8,
            response_ticks=80,
        ),
        labels=("liquor (°C)", "jacket (°C)"),
        asked={"x_soft_min": [None, 7], "x_free": [False, True]},
        ticks=1900,
        set_points={
            tick: [celsius, 0]
            for tick, celsius in {
                **{0: 60, 800: 60, 900: 35, 960: 35, 1100: 12},
                **{1200: 12, 1400: 50, 1500: 50, 1750: 11},
            }.items()
        },
        ramps=True,
        horizon=80,
    ),
)
HELD_OUT_TASKS = {task.rig.name: task for task in _LIMITED}
