"""The kinds of rig that `auto`'s tuning leaves out. Failures on most of them have been studied."""

from collections.abc import Sequence
from math import exp, pi, sin, sqrt

from plant_sim.rigs.design import Design, Dice, Kind
from plant_sim.rigs.lab import GRAVITY, ROOM
from plant_sim.rigs.rig import Vector

_KELVIN = 273.15


def _column(dice: Dice, paths: Sequence[Vector], feed: Vector, reach: float) -> Design:
    """A distillation column about its operating point, with both valves half open.

    `paths` holds the gain, lag and dead time from reflux and from steam to the top, then to the
    bottom. A valve moves its flow by `reach` either way.
    """
    gains = [2 * reach * dice.near(gain, 1.08) for gain, _, _ in paths]
    lags = [dice.near(lag) for _, lag, _ in paths]
    upset, fouling = dice.either_way(0.5, 1), dice.uniform(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        rates = []
        for product in (0, 1):
            reflux, steam = 2 * product, 2 * product + 1
            # The states are the product's reading, and the part of it that is due to the steam.
            by_reflux, by_steam = x[reflux] - x[steam], x[steam]
            heat = gains[steam] * (1 - fouling * change) * (v[steam] - 0.5)
            cooling = gains[reflux] * (v[reflux] - 0.5) + feed[product] * upset * load
            steam_rate = (heat - by_steam) / lags[steam]
            rates += [(cooling - by_reflux) / lags[reflux] + steam_rate, steam_rate]
        return rates

    top, bottom = dice.either_way(0.3, 0.6), dice.either_way(0.3, 0.6)
    return Design(
        slope=slope,
        start=[0, 0, 0, 0],
        measured=[0, 2],
        resting_drive=[0.5, 0.5],
        dead_times=[(index % 2, dice.near(path[2])) for index, path in enumerate(paths)],
        set_points=([top, 0], [top, bottom]),
        spans=[1.5, 1.5],
        response=max(lag + dead_time for _, lag, dead_time in paths),
        response_ticks=(4, 200),
    )


def _wood_berry(dice: Dice) -> Design:
    paths = ((12.8, 16.7, 1), (-18.9, 21, 3), (6.6, 10.9, 7), (-19.4, 14.4, 3))
    return _column(dice, paths, feed=(0.38, 0.49), reach=dice.uniform(0.3, 0.5))


def _vinante_luyben(dice: Dice) -> Design:
    paths = ((-2.2, 7, 1), (1.3, 7, 0.3), (-2.8, 9.5, 1.8), (4.3, 9.2, 0.35))
    return _column(dice, paths, feed=(0.3, 0.5), reach=dice.uniform(1.2, 2))


def _heat_exchanger(dice: Dice) -> Design:
    """Water through three cells in a steam shell. Less flow means more gain and a longer lag."""
    passage, shell_lag, transfer = dice.near(8, 2), dice.near(10, 2), dice.uniform(0.3, 0.6)
    chill, throttling = dice.uniform(3, 8), dice.uniform(0.25, 0.45)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        shell, *cells = x
        flow = 1 - throttling * change
        upstream = [ROOM - chill * load, *cells[:-1]]
        warming = [
            (flow * (before - cell) + transfer * flow**0.6 * (shell - cell)) / passage
            for before, cell in zip(upstream, cells, strict=True)
        ]
        return [(ROOM + 120 * v[0] - shell) / shell_lag, *warming]

    dead_time, outlet = passage * dice.uniform(0.3, 2), dice.uniform(45, 58)
    return Design(
        slope=slope,
        fastest=min(passage / 1.6, shell_lag),
        start=[ROOM] * 4,
        measured=[3],
        dead_times=[(0, dead_time)],
        set_points=([outlet], [outlet + dice.either_way(5, 10)]),
        spans=[outlet - ROOM],
        response=shell_lag + 1.5 * passage + dead_time,
    )


def _conical_tank(dice: Dice) -> Design:
    """The surface grows with the square of the level, so the tank is far quicker when low."""
    response, pump = dice.near(200, 3), dice.uniform(1.8, 3)
    leak, wear = dice.uniform(0.1, 0.25), dice.uniform(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        level = max(x[0], 0)
        surface = ((0.3 + level) / 1.3) ** 2
        net = pump * (1 - wear * change) * v[0] - (1 + leak * load) * sqrt(level)
        return [2 * net / (response * surface)]

    return Design(
        slope=slope,
        fastest=response / 50,
        start=[0.2],
        measured=[0],
        resting_drive=[sqrt(0.2) / pump],
        dead_times=[(0, response * dice.log_uniform(0.005, 0.05))],
        set_points=([1], [dice.uniform(0.45, 0.75)]),
        spans=[0.8],
        response=response,
        response_ticks=(10, 1000),
    )


def _furnace(dice: Dice) -> Design:
    """A chamber that loses heat mostly by radiation, so its gain and lag fall as it heats."""
    hot, response = dice.uniform(600, 1100), dice.near(600, 3)
    element, sheath = response * dice.uniform(0.05, 0.2), response * dice.uniform(0.03, 0.15)
    power, door, ageing = dice.uniform(2.2, 3.5), dice.uniform(0.1, 0.25), dice.uniform(0.1, 0.2)
    # Powers count in the loss at the first set-point, of which four fifths are radiated.
    capacity = response * (3.2 / (hot + _KELVIN) + 0.2 / (hot - ROOM))

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        heat, chamber, thermocouple = x
        radiated = ((chamber + _KELVIN) ** 4 - (ROOM + _KELVIN) ** 4) / (hot + _KELVIN) ** 4
        loss = 0.8 * (1 + door * load) * radiated + 0.2 * (chamber - ROOM) / (hot - ROOM)
        return (
            (power * (1 - ageing * change) * v[0] - heat) / element,
            (heat - loss) / capacity,
            (chamber - thermocouple) / sheath,
        )

    return Design(
        slope=slope,
        fastest=min(element, sheath),
        start=[0, ROOM, ROOM],
        measured=[2],
        dead_times=[(0, response * dice.log_uniform(0.005, 0.1))],
        set_points=([hot], [hot * dice.choice(dice.uniform(0.7, 0.9), 1.08)]),
        spans=[hot / 4],
        response=response + element + sheath,
        response_ticks=(4, 1000),
    )


def _belt_drive(dice: Dice) -> Design:
    """A motor turns a drum through an elastic belt. The drum's speed is read."""
    run_up, drum_share = dice.near(0.5, 3), dice.uniform(0.3, 0.7)
    frequency, damping = dice.log_uniform(4, 15) / run_up, dice.log_uniform(0.03, 0.15)
    motor, drum = run_up * (1 - drum_share), run_up * drum_share
    reduced = motor * drum / run_up
    gain, drag, added = dice.uniform(2, 4), dice.uniform(0.15, 0.4), dice.uniform(0.2, 0.6)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        motor_speed, drum_speed, stretch = x
        slip = motor_speed - drum_speed
        pull = reduced * frequency * (frequency * stretch + 2 * damping * slip)
        return (
            (gain * v[0] - motor_speed - pull) / motor,
            (pull - drag * load) / (drum * (1 + added * change)),
            slip,
        )

    return Design(
        slope=slope,
        start=[0, 0, 0],
        measured=[1],
        two_sided=True,
        dead_times=[(0, run_up * dice.log_uniform(0.002, 0.05))],
        set_points=([1], [dice.uniform(-1, 0.5)]),
        spans=[1],
        response=run_up,
        response_ticks=(10, 1000),
    )


def _boiler_drum(dice: Dice) -> Design:
    """Cold feed collapses bubbles, so the level first shrinks; more steam first swells it."""
    bubbles = dice.near(15, 2)
    valve, shrink = bubbles * dice.uniform(0.1, 0.4), bubbles * dice.uniform(1.3, 2.5)
    rate, steam = dice.uniform(0.2, 0.4) / bubbles, dice.uniform(0.35, 0.55)
    demand, pressure = dice.either_way(0.05, 0.12), dice.either_way(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        _, feed, settled_surplus = x
        surplus = feed - steam - demand * load
        collapse = (surplus - settled_surplus) / bubbles
        supplied = (1 + pressure * change) * v[0]
        return rate * (surplus - shrink * collapse), (supplied - feed) / valve, collapse

    dead_time = bubbles * dice.log_uniform(0.02, 0.3)
    return Design(
        slope=slope,
        start=[dice.uniform(-0.5, 0.5), steam, 0],
        measured=[0],
        resting_drive=[steam],
        dead_times=[(0, dead_time)],
        set_points=([0], [dice.either_way(0.3, 0.6)]),
        spans=[1],
        response=2 * (shrink + valve + dead_time),
        response_ticks=(6, 1000),
    )


def _levitation(dice: Dice) -> Design:
    """A ball under a magnet that pulls with (current / gap)². The input trims a bias current."""
    gap, trim = dice.near(0.012, 1.5), dice.uniform(0.5, 0.8)
    growth_time = sqrt(gap / (2 * GRAVITY))
    coil = growth_time * dice.uniform(0.05, 0.2)
    weight, fading = dice.uniform(0.02, 0.06), dice.uniform(0.03, 0.08)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        position, speed, current = x
        pull = (1 - fading * change) * (current * gap / max(position, gap / 10)) ** 2
        return speed, GRAVITY * (1 + weight * load - pull), (1 + trim * v[0] - current) / coil

    return Design(
        slope=slope,
        fastest=coil,
        start=[gap * (1 + dice.either_way(0.005, 0.02)), 0, 1],
        measured=[0],
        two_sided=True,
        dead_times=[(0, growth_time * dice.uniform(0, 0.05))],
        set_points=([gap], [gap * (1 + dice.either_way(0.08, 0.15))]),
        spans=[0.4 * gap],
        response=growth_time,
        response_ticks=(10, 200),
        phase_responses=30,
    )


def _exothermic_reactor(dice: Dice) -> Design:
    """A stirred tank held at its unstable middle steady state by its jacket. Time is in minutes."""
    jacket_lag, reach = dice.uniform(0.02, 0.06), dice.uniform(25, 40)
    warmer_feed, fouling = dice.either_way(2, 5), dice.uniform(0.03, 0.08)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        concentration, kelvin, jacket = x
        reaction = 7.2e10 * exp(-8750 / kelvin) * concentration
        cooling = 2.092 * (1 - fouling * change) * (kelvin - jacket)
        return (
            1 - concentration - reaction,
            350 + warmer_feed * load - kelvin + 209.2 * reaction - cooling,
            (300 + reach * v[0] - jacket) / jacket_lag,
        )

    return Design(
        slope=slope,
        # Ignition is far quicker than anything near the set-point.
        fastest=0.01,
        start=[0.5, 350 + dice.either_way(0.1, 0.5), 300],
        measured=[1],
        two_sided=True,
        dead_times=[(0, dice.uniform(0, 0.02))],
        set_points=([350], [350 + dice.either_way(2, 4)]),
        spans=[10],
        response=0.35,
        response_ticks=(8, 300),
        phase_responses=25,
    )


def _ball_and_beam(dice: Dice) -> Design:
    """A servo tilts the beam, and only the ball's position is read. The load is a crooked base."""
    tilt, servo = dice.uniform(0.1, 0.25), dice.uniform(0.04, 0.15)
    crooked, travel = tilt * dice.either_way(0.03, 0.12), dice.uniform(0.15, 0.3)

    def slope(x: Vector, v: Vector, load: float, hollow_ball: float) -> Vector:
        _, speed, angle = x
        rolling = 5 / 7 + (3 / 5 - 5 / 7) * hollow_ball
        acceleration = rolling * GRAVITY * sin(angle + crooked * load) - 0.05 * speed
        return speed, acceleration, (tilt * v[0] - angle) / servo

    return Design(
        slope=slope,
        fastest=servo,
        start=[-travel / 2, 0, 0],
        measured=[0],
        two_sided=True,
        dead_times=[(0, dice.uniform(0, 0.06))],
        set_points=([travel / 2], [travel * dice.uniform(-0.5, 0)]),
        spans=[travel],
        response=pi / 2 * sqrt(2 * travel / (5 / 7 * GRAVITY * tilt)),
        response_ticks=(8, 500),
    )


def _fan_and_heater(dice: Dice) -> Design:
    """An air flow that answers 20 to 100 times sooner than the temperature that it cools."""
    thermal, ratio = dice.near(100, 3), dice.log_uniform(20, 100)
    fan, sensor = thermal / ratio, thermal * dice.uniform(0.05, 0.2)
    heater, clogging, ageing = dice.uniform(90, 150), dice.uniform(0.1, 0.2), dice.uniform(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        flow, block, measured = x
        cooling = (0.4 + 0.6 * max(flow, 0) ** 0.8) * (block - ROOM)
        return (
            (2.2 * (1 - clogging * load) * v[0] - flow) / fan,
            (heater * (1 - ageing * change) * v[1] - cooling) / thermal,
            (block - measured) / sensor,
        )

    return Design(
        slope=slope,
        fastest=fan,
        start=[0, ROOM, ROOM],
        measured=[0, 2],
        dead_times=[(0, fan * dice.uniform(0, 0.5)), (1, thermal * dice.uniform(0.01, 0.08))],
        set_points=([1, 60], [1 + dice.either_way(0.2, 0.4), 60 + dice.either_way(4, 8)]),
        spans=[1, 38],
        response=thermal + sensor,
        response_ticks=(2 * ratio, 1000),
        phase_responses=8,
    )


def _cold_room(dice: Dice) -> Design:
    """More input means colder. The compressor fades as it cools, and the goods add a slow tail."""
    air_lag = dice.near(300, 2)
    evaporator, goods_lag = air_lag * dice.uniform(0.1, 0.3), air_lag * dice.uniform(2, 5)
    capacity, contact = dice.uniform(55, 90), dice.uniform(0.3, 1)
    door, frost = dice.uniform(0.15, 0.35), dice.uniform(0.1, 0.25)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        cooling, air, goods = x
        available = capacity * (1 - frost * change) * exp(0.015 * (air - ROOM))
        gained = (1 + door * load) * (ROOM - air) + contact * (goods - air)
        return (
            (available * v[0] - cooling) / evaporator,
            (gained - cooling) / air_lag,
            (air - goods) / goods_lag,
        )

    dead_time = air_lag * dice.log_uniform(0.02, 0.3)
    return Design(
        slope=slope,
        fastest=evaporator,
        start=[0, ROOM, ROOM],
        measured=[1],
        dead_times=[(0, dead_time)],
        set_points=([4], [4 + dice.choice(-2, 4)]),
        spans=[12],
        response=air_lag + evaporator + dead_time,
        response_ticks=(3, 1000),
        reversible=False,
    )


def _coupled_tanks(dice: Dice) -> Design:
    """A pump fills an upper tank, which drains into the lower one, whose level is read.

    It draws a share of its flow from the lower tank, so the level first moves the wrong way.
    """
    lower_lag = dice.log_uniform(5, 1000)
    upper_lag, dead_time = lower_lag * dice.uniform(0.5, 2), lower_lag * dice.log_uniform(0.01, 0.2)
    drawn, feed = dice.uniform(0.25, 0.5), dice.uniform(0.55, 0.7)
    pump = dice.log_uniform(0.8, 4) / (1 - drawn)
    leak, wear = dice.either_way(0.03, 0.08), dice.uniform(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        between, out = (sqrt(max(level, 0)) for level in x)
        pumped = pump * (1 - wear * change) * v[0]
        # At a level of 1, a square-root outflow has a slope of a half.
        return (
            2 * (feed + pumped - between) / upper_lag,
            2 * (between - drawn * pumped - out - leak * load) / lower_lag,
        )

    return Design(
        slope=slope,
        fastest=feed * min(upper_lag, lower_lag) / 2,
        start=[feed**2, feed**2],
        measured=[1],
        dead_times=[(0, dead_time)],
        set_points=([1], [1 + dice.either_way(0.15, 0.3)]),
        spans=[0.8],
        response=upper_lag / (1 - drawn) + lower_lag + dead_time,
        response_ticks=(5, 500),
    )


def _flow_cooler(dice: Dice) -> Design:
    """Coolant carries off a steady heat. Its flow grows exponentially with the input.

    The lag and the gain are both inversely proportional to that flow, which spans about a decade.
    """
    slowest, turndown = dice.log_uniform(5, 2000), dice.near(10)
    sensor, dead_time = (slowest * dice.log_uniform(0.01, 0.05) for _ in range(2))
    heat, surge = dice.log_uniform(10, 100), dice.either_way(0.08, 0.2)
    fouling = dice.uniform(0.1, 0.2)

    def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
        outlet, measured = x
        carried = (1 - fouling * change) * turndown ** v[0] * (outlet - ROOM)
        return (heat * (1 + surge * load) - carried) / slowest, (outlet - measured) / sensor

    warm, cool = ROOM + heat * dice.uniform(0.55, 0.7), ROOM + heat * dice.uniform(0.2, 0.25)
    return Design(
        slope=slope,
        fastest=sensor,
        start=[ROOM + heat] * 2,
        measured=[1],
        dead_times=[(0, dead_time)],
        set_points=dice.choice(([warm], [cool]), ([cool], [warm])),
        spans=[heat / 2],
        response=slowest / sqrt(turndown) + sensor + dead_time,
        response_ticks=(8, 500),
        phase_responses=20,
        reversible=False,
    )


# These have only ever been scored. Looking into a run on one would spoil the report.
UNSTUDIED_KINDS = ("heat exchanger", "coupled tanks", "flow cooler")

HELD_OUT_KINDS: dict[str, Kind] = {
    "Wood-Berry column": _wood_berry,
    "Vinante-Luyben column": _vinante_luyben,
    "heat exchanger": _heat_exchanger,
    "conical tank": _conical_tank,
    "furnace": _furnace,
    "belt drive": _belt_drive,
    "boiler drum": _boiler_drum,
    "levitation": _levitation,
    "exothermic reactor": _exothermic_reactor,
    "ball and beam": _ball_and_beam,
    "fan and heater": _fan_and_heater,
    "cold room": _cold_room,
    "coupled tanks": _coupled_tanks,
    "flow cooler": _flow_cooler,
}
