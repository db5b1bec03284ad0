"""Kinds of rig with a resonance, a dead zone or a slow sensor. `auto` may be tuned on them."""

from dataclasses import replace
from math import pi

from plant_sim.rigs.design import Design, Dice, Kind
from plant_sim.rigs.rig import Vector

# What a shut valve passes, as a share of its travel. The rival's search for a steady state needs
# a slope there.
_SEAT_LEAKAGE = 1e-4
# Time for a test signal that starts small to grow until the valve opens.
_LATE_VALVE_PHASE_TICKS = 2500


def _two_mass_drive(dice: Dice) -> Design:
    """A motor turns a load through a lightly damped shaft. The load's angle or speed is read."""
    period = dice.log_uniform(0.005, 2)
    frequency, damping = 2 * pi / period, dice.log_uniform(0.01, 0.1)
    run_up, load_share = period * dice.log_uniform(0.7, 7), dice.uniform(0.25, 0.8)
    gain, drag = dice.log_uniform(2, 20), dice.either_way(0.1, 0.35)
    heavier, reads_angle = dice.uniform(0.1, 0.4), dice.chance(0.5)
    motor_inertia, load_inertia = run_up * (1 - load_share), run_up * load_share
    stiffness = frequency**2 * motor_inertia * load_share

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        motor_speed, twist, load_speed = x[:3]
        slip = motor_speed - load_speed
        torque = stiffness * (twist + 2 * damping * slip / frequency)
        rates = (
            (gain * v[0] - motor_speed - torque) / motor_inertia,
            slip,
            (torque - drag * load) / (load_inertia * (1 + heavier * change)),
        )
        return (*rates, load_speed / run_up) if reads_angle else rates

    states = 4 if reads_angle else 3
    return Design(
        slope=slope,
        start=[0] * states,
        measured=[states - 1],
        two_sided=True,
        dead_times=[(0, period * dice.log_uniform(0.002, 0.1))],
        set_points=([1], [dice.uniform(-1, 0.5)]),
        spans=[1],
        response=run_up,
        # At least six ticks in a period of the resonance.
        response_ticks=(6 * run_up / period, 500),
        phase_responses=20,
    )


def _behind_valve(dice: Dice, opens_at: float) -> Design:
    """Two lags and a dead time, behind a valve that is shut below `opens_at` of its range."""
    slow = dice.log_uniform(1, 1000)
    fast, dead_time = slow * dice.log_uniform(0.05, 0.5), slow * dice.log_uniform(0.01, 0.5)
    gain, loss = dice.log_uniform(2, 20), dice.either_way(0.1, 0.3)
    growth = dice.either_way(0.1, 0.25)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        inner, output = x
        flow = max(v[0] - opens_at, _SEAT_LEAKAGE * v[0]) / (1 - opens_at)
        supply = gain * (1 + growth * change) * flow - loss * load
        return (supply - inner) / slow, (inner - output) / fast

    return Design(
        slope=slope,
        fastest=fast,
        start=[0, 0],
        measured=[1],
        dead_times=[(0, dead_time)],
        set_points=([1], [dice.uniform(0.5, 0.8)]),
        spans=[1],
        response=slow + fast + dead_time,
        response_ticks=(5, 500),
    )


def _late_valve(dice: Dice) -> Design:
    design = _behind_valve(dice, opens_at=dice.uniform(0.3, 0.7))
    return replace(design, shortest_phase_ticks=_LATE_VALVE_PHASE_TICKS)


def _slow_sensor(dice: Dice) -> Design:
    design = _behind_valve(dice, opens_at=0)
    return replace(design, reading_ticks=dice.choice(5, 6, 7), response_ticks=(15, 1000))


AWKWARD_KINDS: dict[str, Kind] = {
    "two-mass drive": _two_mass_drive,
    "late valve": _late_valve,
    "slow sensor": _slow_sensor,
}
