"""Kinds of rig whose gain varies widely. They shaped `auto`'s design, so are not held out."""

from math import asinh, sinh, sqrt

from plant_sim.rigs.design import Design, Dice, Kind
from plant_sim.rigs.rig import Vector


def _equal_percentage_valve(dice: Dice) -> Design:
    """Flow through a valve whose gain is in proportion to that flow."""
    stroke, rangeability = dice.near(4, 3), dice.uniform(20, 50)
    meter, dead_time = stroke * dice.uniform(0.2, 1), stroke * dice.log_uniform(0.05, 1)
    sag, wider = dice.uniform(0.15, 0.35), dice.uniform(0.1, 0.3)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        stem, measured = x
        flow = (1 + wider * change) * rangeability ** (stem - 1) * sqrt(1 - sag * load)
        return (v[0] - stem) / stroke, (flow - measured) / meter

    high, low = dice.uniform(0.45, 0.6), dice.uniform(0.2, 0.3)
    return Design(
        slope=slope,
        fastest=meter,
        start=[0, 1 / rangeability],
        measured=[1],
        dead_times=[(0, dead_time)],
        set_points=dice.choice(([high], [low]), ([low], [high])),
        spans=[0.5],
        response=stroke + meter + dead_time,
        phase_responses=16,
    )


def _neutralisation(dice: Dice) -> Design:
    """Base is dosed into a buffered acid stream. The titration curve is steepest at pH 7."""
    mixing, buffer = dice.near(60, 3), dice.uniform(0.03, 0.08)
    probe, dead_time = mixing * dice.uniform(0.05, 0.2), mixing * dice.log_uniform(0.02, 0.2)
    acid, surge, weaker = (
        dice.uniform(0.3, 0.5),
        dice.either_way(0.03, 0.08),
        dice.uniform(0.1, 0.2),
    )

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        excess_base, measured = x
        fed = (1 - weaker * change) * v[0] - acid - surge * load
        pH = 7 + asinh(excess_base / buffer)
        return (fed - excess_base) / mixing, (pH - measured) / probe

    return Design(
        slope=slope,
        fastest=probe,
        start=[buffer * sinh(-2), 5],
        measured=[1],
        resting_drive=[max(0, acid + buffer * sinh(-2))],
        dead_times=[(0, dead_time)],
        set_points=([7], [7 + dice.either_way(0.8, 1.5)]),
        spans=[2.5],
        response=mixing + probe + dead_time,
        response_ticks=(8, 1000),
    )


VARYING_GAIN_KINDS: dict[str, Kind] = {
    "equal-percentage valve": _equal_percentage_valve,
    "neutralisation": _neutralisation,
}
