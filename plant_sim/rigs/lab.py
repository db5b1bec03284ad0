"""Nonlinear lab rigs behind their usual sensors. The figures are typical, not measured."""

from math import cos, pi, sin, sqrt

from plant_sim.rigs.rig import Delay, Rig, Vector, four_phases, measuring, vector

ROOM = 22.0
GRAVITY = 9.81


def _hotend(x: Vector, v: Vector, fan: float, weak_cartridge: float) -> Vector:
    block, thermistor = x
    watts = 40 * (1 - 0.2 * weak_cartridge) * v[0] - (0.12 + 0.015 * fan) * (block - ROOM)
    return watts / 16, (block - thermistor) / 4


def _air_tube(x: Vector, v: Vector, draught: float, damper: float) -> Vector:
    air, bead = x
    heated = ROOM + (3 + 1.5 * damper) * v[0] - 3 * draught
    return (heated - air) / 0.4, (air - bead) / 0.1


def _chiller(x: Vector, v: Vector, heat: float, fouled: float) -> Vector:
    plate, probe = x
    # A Peltier element pumps heat in proportion to its current, and makes heat with its square.
    cooled = ROOM - 30 * (1 - 0.25 * fouled) * v[0] + 6 * v[0] ** 2 + 3 * heat
    return (cooled - plate) / 60, (plate - probe) / 8


def _four_tanks(levels: Vector, v: Vector, leak: float, worn_pump: float) -> Vector:
    holes = (0.071 + 0.008 * leak, 0.057, 0.071, 0.057)
    out = [a * sqrt(200 * GRAVITY * max(h, 0)) for a, h in zip(holes, levels, strict=True)]
    left, right = 3.33 * (1 - 0.1 * worn_pump) * v[0], 3.35 * v[1]
    return (
        (0.7 * left + out[2] - out[0]) / 28,
        (0.6 * right + out[3] - out[1]) / 32,
        (0.4 * right - out[2]) / 28,
        (0.3 * left - out[3]) / 32,
    )


def _servo(x: Vector, v: Vector, torque: float, disc: float) -> Vector:
    speed = x[1]
    return speed, (23 * (v[0] - 0.3 * torque) - speed) / (0.13 * (1 + disc))


def cart_pole(x: Vector, v: Vector, tilt: float, ballast: float) -> Vector:
    _, angle, speed, spin = x
    cart, bob, length = 0.6 + 0.3 * ballast, 0.2, 0.4
    from_pole = bob * sin(angle) * (length * spin**2 - GRAVITY * cos(angle))
    acceleration = (v[0] + 0.3 * tilt - 2 * speed + from_pole) / (cart + bob * sin(angle) ** 2)
    return speed, spin, acceleration, (GRAVITY * sin(angle) - acceleration * cos(angle)) / length


def _water_bath(x: Vector, v: Vector, lid_off: float, topped_up: float) -> Vector:
    element, water, probe = x
    into_water, excess = 40 * (element - water), water - ROOM
    evaporation = (0.02 + 0.06 * lid_off) * excess * abs(excess)
    return (
        (800 * v[0] - into_water) / 600,
        (into_water - 4 * excess - evaporation) / (8400 * (1 + 0.5 * topped_up)),
        (water - probe) / 10,
    )


_RIGS = (
    Rig(
        name="hotend",
        slope=_hotend,
        start=[ROOM, ROOM],
        resting_drive=[0],
        delays=[Delay(0, 2)],
        C=measuring([1], of=2),
        noise=0.1,
        u_min=vector(0),
        u_max=vector(1),
        x_scale=vector(2),
        dt=0.3,
        response_ticks=460,
        phases=four_phases([200], [215]),
        phase_ticks=2000,
        box=(0, 240),
    ),
    Rig(
        name="air tube",
        slope=_air_tube,
        start=[ROOM, ROOM],
        resting_drive=[0],
        delays=[Delay(0, 25)],
        C=measuring([1], of=2),
        noise=0.05,
        u_min=vector(0),
        u_max=vector(10),
        x_scale=vector(1),
        dt=0.01,
        response_ticks=75,
        phases=four_phases([35], [40]),
        phase_ticks=1000,
        box=(0, 56),
    ),
    Rig(
        name="chiller",
        slope=_chiller,
        start=[ROOM, ROOM],
        resting_drive=[0],
        delays=[Delay(0, 20)],
        C=measuring([1], of=2),
        noise=0.02,
        resolution=0.0625,
        u_min=vector(0),
        u_max=vector(1),
        x_scale=vector(0.3),
        dt=0.1,
        response_ticks=700,
        phases=four_phases([12], [15]),
        phase_ticks=6000,
        box=(6, 30),
    ),
    Rig(
        name="four tanks",
        slope=_four_tanks,
        start=[1, 1, 0.2, 0.2],
        resting_drive=[0, 0],
        delays=[Delay(0, 0), Delay(1, 0)],
        C=measuring([0, 1], of=4),
        noise=0.03,
        u_min=vector(0, 0),
        u_max=vector(10, 10),
        x_scale=vector(0.5, 0.5),
        dt=2,
        response_ticks=45,
        phases=four_phases([12.4, 12.7], [14, 12.7]),
        phase_ticks=500,
        box=(0, 20),
    ),
    Rig(
        name="servo",
        slope=_servo,
        start=[0, 0],
        resting_drive=[0],
        delays=[Delay(0, 0)],
        C=measuring([0], of=2),
        resolution=2 * pi / 2048,
        u_min=vector(-10),
        u_max=vector(10),
        x_scale=vector(0.05),
        dt=0.002,
        response_ticks=65,
        phases=four_phases([1], [-1]),
        phase_ticks=1500,
        box=(-2.5, 2.5),
    ),
    Rig(
        name="cart-pole",
        slope=cart_pole,
        start=[0, 0.02, 0, 0],
        resting_drive=[0],
        delays=[Delay(0, 0)],
        C=measuring([0, 1], of=4),
        resolution=vector(2.3e-5, 2 * pi / 4096),
        u_min=vector(-15),
        u_max=vector(15),
        x_scale=vector(0.1, 0.05),
        dt=0.01,
        response_ticks=18,
        phases=four_phases([0, 0], [0.2, 0]),
        phase_ticks=1000,
        box=(vector(-1, -0.5), vector(1, 0.5)),
    ),
)
LAB_RIGS = {rig.name: rig for rig in _RIGS}

WATER_BATH = Rig(
    name="water bath",
    slope=_water_bath,
    start=[ROOM, ROOM, ROOM],
    resting_drive=[0],
    delays=[Delay(0, 4)],
    C=measuring([2], of=3),
    noise=0.02,
    resolution=0.0625,
    u_min=vector(0),
    u_max=vector(1),
    x_scale=vector(0.5),
    dt=2,
    response_ticks=850,
    phases=four_phases([55], [60]),
    phase_ticks=1200,
    box=(0, 66),
)
