"""The kinds of rig on which `auto` may be tuned. All are linear, and move by about 1."""

from math import pi

from plant_sim.rigs.design import Design, Dice, Kind
from plant_sim.rigs.rig import Vector


def _gain_change(dice: Dice) -> float:
    """The share by which a gain falls or rises."""
    return dice.choice(dice.uniform(-0.25, -0.1), dice.uniform(0.2, 0.6))


def _thermal_lags(dice: Dice) -> Design:
    """One to three lags behind a dead time, from cold or from a warm steady state."""
    response = dice.log_uniform(5, 2000)
    dead_time = response * dice.choice(dice.log_uniform(0.005, 0.2), dice.uniform(0.1, 0.95))
    shares = [1.0, *(dice.log_uniform(0.03, 1) for _ in range(dice.choice(0, 1, 2)))]
    lags = [(response - dead_time) * share / sum(shares) for share in shares]
    gain, loss, growth = dice.log_uniform(2, 6), dice.either_way(0.1, 0.3), _gain_change(dice)
    start = dice.choice(0, 0, dice.uniform(0.3, 1.3))

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        sources = [gain * (1 + growth * change) * v[0] - loss * load, *x[:-1]]
        return [(source - own) / lag for source, own, lag in zip(sources, x, lags, strict=True)]

    return Design(
        slope=slope,
        start=[start] * len(lags),
        measured=[len(lags) - 1],
        resting_drive=[start / gain],
        dead_times=[(0, dead_time)],
        set_points=([1], [dice.choice(dice.uniform(0.5, 0.8), dice.uniform(1.1, 1.15))]),
        spans=[1],
        response=response,
    )


def _level(dice: Dice) -> Design:
    """A tank that is filled through a lagging valve and pumped out at a steady rate."""
    response = dice.log_uniform(10, 1000)
    lag, rate = response * dice.log_uniform(0.02, 0.2), dice.log_uniform(1, 3) / response
    outflow, demand, growth = (
        dice.uniform(0.3, 0.5),
        dice.either_way(0.05, 0.15),
        _gain_change(dice),
    )

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        inflow = x[1]
        supplied = (1 + growth * change) * v[0]
        return rate * (inflow - outflow - demand * load), (supplied - inflow) / lag

    return Design(
        slope=slope,
        start=[dice.choice(0, dice.uniform(0.3, 1.3)), outflow],
        measured=[0],
        resting_drive=[outflow],
        dead_times=[(0, response * dice.uniform(0, 0.25))],
        set_points=([1], [1 + dice.either_way(0.2, 0.6)]),
        spans=[1],
        response=response,
    )


def _motor_speed(dice: Dice) -> Design:
    """A winding's lag and a rotor's. The load is a torque, and the change is more inertia."""
    rotor = dice.log_uniform(0.02, 2)
    winding, dead_time = rotor * dice.log_uniform(0.01, 0.3), rotor * dice.log_uniform(0.002, 0.2)
    gain, torque, added = dice.log_uniform(1.6, 5), dice.uniform(0.1, 0.4), dice.uniform(0.5, 2)
    two_sided = dice.chance(0.6)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        speed, current = x
        inertia = rotor * (1 + added * change)
        return (current - speed - torque * load) / inertia, (gain * v[0] - current) / winding

    return Design(
        slope=slope,
        start=[0, 0],
        measured=[0],
        two_sided=two_sided,
        dead_times=[(0, dead_time)],
        set_points=([1], [dice.uniform(-1 if two_sided else 0.3, 0.7)]),
        spans=[1],
        response=rotor + winding + dead_time,
    )


def _motor_position(dice: Dice) -> Design:
    """An angle, with or without a tachometer. The load is a torque, the change more inertia."""
    rotor = dice.log_uniform(0.02, 1)
    top_speed = dice.log_uniform(0.7, 15) / rotor
    torque, added = dice.either_way(0.02, 0.1), dice.uniform(0.3, 1.2)
    sensors = dice.choice(1, 1, 2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        speed = x[1]
        return speed, (top_speed * (v[0] - torque * load) - speed) / (rotor * (1 + added * change))

    return Design(
        slope=slope,
        start=[0, 0],
        measured=[0, 1][:sensors],
        two_sided=True,
        dead_times=[(0, rotor * dice.log_uniform(0.002, 0.15))],
        set_points=([1, 0][:sensors], [dice.uniform(-1, 0.5), 0][:sensors]),
        spans=[1, 2 * top_speed][:sensors],
        response=rotor,
        response_ticks=(4, 500),
        phase_responses=20,
    )


def _mass_spring(dice: Dice) -> Design:
    """A lightly damped mass, of which only the position is read. Its spring then changes."""
    period = dice.log_uniform(0.02, 5)
    frequency, damping = 2 * pi / period, dice.log_uniform(0.02, 0.4)
    gain, force = dice.log_uniform(2, 6), dice.either_way(0.1, 0.35)
    stiffening = dice.either_way(0.1, 0.3)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        position, speed = x
        net = gain * v[0] + force * load - (1 + stiffening * change) * position
        return speed, frequency**2 * net - 2 * damping * frequency * speed

    return Design(
        slope=slope,
        start=[0, 0],
        measured=[0],
        two_sided=True,
        dead_times=[(0, period * dice.log_uniform(0.002, 0.12))],
        set_points=([1], [dice.uniform(-1, 0.5)]),
        spans=[1],
        response=period,
        response_ticks=(6, 1000),
    )


def _inverse_response(dice: Dice) -> Design:
    """(1 − zero · s) over two lags: it first moves the wrong way."""
    slow = dice.log_uniform(1, 300)
    fast, zero = slow * dice.uniform(0.2, 1), slow * dice.log_uniform(0.1, 1.2)
    dead_time = slow * dice.log_uniform(0.01, 0.5)
    gain, loss, growth = dice.log_uniform(2, 4), dice.either_way(0.1, 0.3), _gain_change(dice)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        inner, output = x
        rate = (gain * (1 + growth * change) * v[0] - loss * load - inner) / slow
        return rate, (inner - zero * rate - output) / fast

    return Design(
        slope=slope,
        start=[0, 0],
        measured=[1],
        two_sided=dice.chance(0.3),
        dead_times=[(0, dead_time)],
        set_points=([1], [dice.uniform(0.5, 0.8)]),
        spans=[1.5],
        response=slow + fast + zero + dead_time,
        response_ticks=(4, 1000),
    )


def _unstable_lag(dice: Dice) -> Design:
    """One pole in the right half-plane and a short dead time, starting just off its balance."""
    growth_time = dice.log_uniform(0.05, 100)
    gain, push, growth = dice.log_uniform(3, 10), dice.either_way(0.1, 0.4), _gain_change(dice)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        return [(x[0] + gain * (1 + growth * change) * v[0] + push * load) / growth_time]

    return Design(
        slope=slope,
        start=[dice.either_way(0.02, 0.2)],
        measured=[0],
        two_sided=True,
        dead_times=[(0, growth_time * dice.log_uniform(0.005, 0.2))],
        set_points=([dice.choice(0, dice.uniform(-0.5, 0.5))], [dice.either_way(0.5, 1)]),
        spans=[1.5],
        response=growth_time,
        response_ticks=(6, 500),
    )


def _coupled_pair(dice: Dice) -> Design:
    """Two heaters or tanks that leak into each other, each with its own lags and dead time."""
    slow = dice.log_uniform(10, 1000)
    lags = [slow, slow * dice.uniform(0.3, 1)]
    sensor_lags = [lag * dice.log_uniform(0.03, 0.4) for lag in lags]
    dead_times = [slow * dice.log_uniform(0.01, 0.1), slow * dice.uniform(0.1, 0.5)]
    gains = [dice.log_uniform(2.5, 5) for _ in lags]
    leak, loss, growth = dice.uniform(0.1, 0.8), dice.either_way(0.1, 0.3), _gain_change(dice)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        across = leak * (x[0] - x[1])
        return (
            (gains[0] * (1 + growth * change) * v[0] - x[0] - across) / lags[0],
            (gains[1] * v[1] - x[1] + across - loss * load) / lags[1],
            (x[0] - x[2]) / sensor_lags[0],
            (x[1] - x[3]) / sensor_lags[1],
        )

    second = dice.uniform(0.8, 1.1)
    return Design(
        slope=slope,
        start=[0, 0, 0, 0],
        measured=[2, 3],
        dead_times=list(enumerate(dead_times[:: dice.choice(1, -1)])),
        set_points=([1, second], [1 + dice.either_way(0.15, 0.25), second]),
        spans=[1, 1],
        response=slow + sensor_lags[0] + dead_times[1],
        response_ticks=(3, 400),
    )


TUNING_KINDS: dict[str, Kind] = {
    "thermal lags": _thermal_lags,
    "level": _level,
    "motor speed": _motor_speed,
    "motor position": _motor_position,
    "mass-spring": _mass_spring,
    "inverse response": _inverse_response,
    "unstable lag": _unstable_lag,
    "coupled pair": _coupled_pair,
}
