"""The tasks that `auto` was tuned on. The figures are typical, not measured."""

from dataclasses import replace
from math import pi

from plant_sim.rigs.lab import LAB_RIGS, ROOM
from plant_sim.rigs.rig import Delay, Rig, Vector, measuring, vector
from plant_sim.rigs.task import Task


def _carriage(x: Vector, v: Vector, drag: float, _: float) -> Vector:
    _, speed, force = x
    return speed, (force - 4 * speed - drag) / 2, (v[0] - force) / 0.01


def _heated_block(x: Vector, v: Vector, draught: float, _: float) -> Vector:
    sample, block, cartridge = x
    into_sample, into_block = 0.4 * (block - sample), 4 * (cartridge - block)
    return (
        (into_sample - 0.01 * (sample - ROOM)) / 20,
        (into_block - into_sample - 0.8 * (block - ROOM) - 4 * draught) / 80,
        (100 * v[0] - into_block) / 16,
    )


def _reflow_oven(x: Vector, v: Vector, door: float, _: float) -> Vector:
    board, air, element = x
    return (air - board) / 25, (element - air - 20 * door) / 40, (ROOM + 520 * v[0] - element) / 6


def _nozzle(x: Vector, v: Vector, fan: float, _: float) -> Vector:
    block, thermistor = x
    return (50 * v[0] - 0.14 * (block - ROOM) - 2 * fan) / 12, (block - thermistor) / 3


def _belt_oven(x: Vector, v: Vector, feed: float, _: float) -> Vector:
    air, element, into_goods = x
    into_air = 25 * (element - air)
    return (
        (into_air - 10 * (air - ROOM) - into_goods) / 1500,
        (4000 * v[0] - into_air) / 400,
        (500 * feed - into_goods) / 30,
    )


def _two_zones(x: Vector, v: Vector, draught: float, _: float) -> Vector:
    left, right, left_heater, right_heater = x
    across = 0.4 * (left - right)
    into_left, into_right = 1.5 * (left_heater - left), 2 * (right_heater - right)
    return (
        (into_left - across - 0.5 * (left - ROOM) - 3 * draught) / 60,
        (into_right + across - 0.5 * (right - ROOM)) / 80,
        (90 * v[0] - into_left) / 12,
        (90 * v[1] - into_right) / 12,
    )


def _incubator(x: Vector, v: Vector, door: float, _: float) -> Vector:
    air, element = x
    return (element - air - 4 * door) / 300, (ROOM + 50 * v[0] - element) / 30


CARRIAGE = Task(
    rig=Rig(
        name="carriage",
        slope=_carriage,
        linear=True,
        start=[0, 0, 0],
        resting_drive=[0],
        delays=[Delay(0, 0.5)],
        C=measuring([0, 1], of=3),
        noise=vector(0.0002, 0.004),
        u_min=vector(-10),
        u_max=vector(10),
        x_scale=vector(0.02, 0.1),
        dt=0.01,
        response_ticks=50,
    ),
    labels=("position (m)", "speed (m/s)"),
    asked={"x_soft_min": [None, -0.5], "x_soft_max": [None, 0.5], "x_free": [False, True]},
    ticks=1500,
    set_points={0: [0.1, 0], 500: [0.7, 0], 750: [0, 0], 1000: [0.3, 0], 1250: [-0.4, 0]},
    horizon=40,
)

_LIMITED = (
    CARRIAGE,
    Task(
        rig=Rig(
            name="heated block",
            slope=_heated_block,
            linear=True,
            start=[ROOM] * 3,
            resting_drive=[0],
            delays=[Delay(0, 2)],
            C=measuring([0, 1], of=3),
            noise=0.04,
            u_min=vector(0),
            u_max=vector(1),
            x_scale=vector(1, 2),
            dt=1,
            response_ticks=170,
        ),
        labels=("sample (°C)", "block (°C)"),
        asked={"x_soft_max": [None, 78], "x_free": [False, True]},
        ticks=2100,
        set_points={0: [45, 0], 900: [72, 0], 1300: [55, 0], 1700: [74, 0]},
        horizon=150,
    ),
    Task(
        rig=replace(LAB_RIGS["cart-pole"], name="short rail", noise=vector(1e-4, 3e-4), lost_at=30),
        labels=("cart (m)", "pole (rad)"),
        asked={"x_soft_min": [-0.32, None], "x_soft_max": [0.32, None]},
        ticks=2200,
        set_points={0: [0, 0], 1000: [0.3, 0], 1400: [-0.3, 0], 1800: [0.3, 0]},
        horizon=120,
    ),
    Task(
        rig=Rig(
            name="reflow oven",
            slope=_reflow_oven,
            linear=True,
            start=[ROOM] * 3,
            resting_drive=[0],
            delays=[Delay(0, 3)],
            C=measuring([0, 1], of=3),
            noise=0.1,
            resolution=0.25,
            u_min=vector(0),
            u_max=vector(1),
            x_scale=vector(2, 5),
            dt=0.5,
            response_ticks=150,
        ),
        labels=("board (°C)", "air (°C)"),
        asked={"x_soft_max": [None, 252], "x_free": [False, True]},
        ticks=2900,
        # Two boards, each through preheat, soak, reflow and cooling.
        set_points={0: [70, 0]}
        | {
            start + tick: [celsius, 0]
            for start in (900, 1900)
            for tick, celsius in {0: 70, 120: 150, 300: 180, 420: 240, 460: 240, 860: 70}.items()
        },
        ramps=True,
        horizon=120,
    ),
    Task(
        rig=Rig(
            name="beyond the limit",
            slope=_nozzle,
            linear=True,
            start=[ROOM] * 2,
            resting_drive=[0],
            delays=[Delay(0, 3)],
            C=measuring([1], of=2),
            noise=0.1,
            u_min=vector(0),
            u_max=vector(1),
            x_scale=vector(2),
            dt=0.25,
            response_ticks=360,
        ),
        labels=("nozzle (°C)",),
        asked={"x_soft_max": [240]},
        ticks=3000,
        set_points={0: [200], 1500: [260], 2100: [220], 2500: [300]},
        loads={0: 0, 1900: 1},
        horizon=120,
    ),
    Task(
        rig=Rig(
            name="belt oven",
            slope=_belt_oven,
            linear=True,
            start=[ROOM, ROOM, 0],
            resting_drive=[0],
            delays=[Delay(0, 4)],
            C=measuring([0, 1], of=3),
            noise=0.03,
            u_min=vector(0),
            u_max=vector(1),
            x_scale=vector(1, 5),
            dt=2,
            response_ticks=110,
        ),
        labels=("air (°C)", "element (°C)"),
        asked={"x_soft_max": [None, 235], "x_free": [False, True]},
        ticks=1900,
        set_points={0: [110, 0], 1000: [150, 0]},
        loads={0: 0, 600: 1, 800: 0, 1300: 1, 1450: 0.2, 1600: 0.8, 1750: 0},
        load_measured=True,
        horizon=80,
    ),
    Task(
        rig=Rig(
            name="two zones",
            slope=_two_zones,
            linear=True,
            start=[ROOM] * 4,
            resting_drive=[0, 0],
            delays=[Delay(0, 1), Delay(1, 2)],
            C=measuring([0, 1, 2], of=4),
            noise=0.04,
            u_min=vector(0, 0),
            u_max=vector(1, 1),
            x_scale=vector(1, 1, 3),
            dt=2,
            response_ticks=80,
        ),
        labels=("left zone (°C)", "right zone (°C)", "left heater (°C)"),
        asked={"x_soft_max": [None, None, 100], "x_free": [False, False, True]},
        ticks=1550,
        set_points={0: [45, 50, 0], 800: [72, 65, 0], 1050: [55, 60, 0], 1300: [75, 78, 0]},
        horizon=60,
    ),
)
TUNING_TASKS = {task.rig.name: task for task in _LIMITED}

RELAY = Task(
    rig=Rig(
        name="relay",
        slope=_incubator,
        linear=True,
        start=[ROOM] * 2,
        resting_drive=[0],
        delays=[Delay(0, 2)],
        C=measuring([0], of=2),
        noise=0.02,
        resolution=0.0625,
        u_min=vector(0),
        u_max=vector(1),
        x_scale=vector(0.5),
        dt=2,
        response_ticks=170,
    ),
    labels=("air (°C)",),
    asked={"u_step": 1, "u_dwell": 5},
    ticks=3000,
    set_points={0: [37], 1400: [32], 2200: [55]},
    horizon=100,
)

WRAPPING_SERVO = Task(
    rig=replace(LAB_RIGS["servo"], name="wrapping servo", start=[0.8, 0], dt=0.005),
    labels=("angle (rad)",),
    asked={"x_period": [2 * pi]},
    ticks=2400,
    set_points={0: [0], 800: [5.5], 1200: [1], 1600: [4.6], 2000: [0]},
    horizon=60,
)
