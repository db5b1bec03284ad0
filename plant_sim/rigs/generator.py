"""Seeded rigs of a kind: its design, with a drawn sampling rate, sensors, units and direction."""

from dataclasses import replace
from math import ceil
from zlib import crc32

import numpy as np

from plant_sim.rigs.awkward_kinds import AWKWARD_KINDS
from plant_sim.rigs.design import Design, Dice
from plant_sim.rigs.held_out_kinds import HELD_OUT_KINDS
from plant_sim.rigs.rig import Delay, Rig, four_phases, measuring
from plant_sim.rigs.tuning_kinds import TUNING_KINDS
from plant_sim.rigs.varying_gain_kinds import VARYING_GAIN_KINDS
from protocol.arrays import Array

KINDS = TUNING_KINDS | VARYING_GAIN_KINDS | AWKWARD_KINDS | HELD_OUT_KINDS

_SCALE_IN_SPANS = (0.04, 0.2)
_NOISE_IN_SCALES = (0.005, 0.15)
_RESOLUTION_IN_SCALES = (0.02, 0.3)
_BOX_MARGIN_IN_SPANS = 0.75
_STEPS_IN_FASTEST_LAG = 3
_ONE_SIDED_RANGES = ((0, 1), (0, 5), (0, 100), (0, 255), (0, 4095), (4, 20))
_TWO_SIDED_RANGES = ((-0.05, 0.05), (-1, 1), (-10, 10), (-24, 24), (-100, 100), (-1000, 1000))


def draw_rig(kind: str, seed: int, attempt: int = 0) -> Rig:
    """Another `attempt` is another rig, for a caller that cannot use the first."""
    dice = Dice(crc32(kind.encode()), seed, attempt)
    design = KINDS[kind](dice)
    rig = _instrumented(f"{kind} {seed}", design, dice)
    return _with_input_units(_with_reading_units(rig, design, dice), design, dice)


def _instrumented(name: str, design: Design, dice: Dice) -> Rig:
    def shares(bounds: tuple[float, float]) -> Array:
        return np.array([dice.log_uniform(*bounds) for _ in design.measured])

    response_ticks = dice.log_uniform(*design.response_ticks)
    dt = design.response / response_ticks
    linear = design.fastest is None
    inputs = 1 + max(which for which, _ in design.dead_times)
    C = measuring(design.measured, of=len(design.start))
    x_scale = shares(_SCALE_IN_SPANS) * design.spans
    visited = np.array([C @ design.start, *design.set_points])
    margin = _BOX_MARGIN_IN_SPANS * np.array(design.spans)
    return Rig(
        name=name,
        slope=design.slope,
        linear=linear,
        substeps=ceil(_STEPS_IN_FASTEST_LAG * dt / (design.fastest or dt)),
        start=design.start,
        resting_drive=design.resting_drive or [0.0] * inputs,
        delays=[Delay(j, t / dt if linear else round(t / dt)) for j, t in design.dead_times],
        C=C,
        noise=shares(_NOISE_IN_SCALES) * x_scale,
        resolution=shares(_RESOLUTION_IN_SCALES) * x_scale * dice.chance(0.5),
        reading_ticks=design.reading_ticks,
        u_min=np.full(inputs, -1.0 if design.two_sided else 0.0),
        u_max=np.ones(inputs),
        x_scale=x_scale,
        dt=dt,
        response_ticks=response_ticks,
        phases=four_phases(*design.set_points),
        phase_ticks=max(
            design.shortest_phase_ticks, round(design.phase_responses * response_ticks)
        ),
        box=(visited.min(axis=0) - margin, visited.max(axis=0) + margin),
    )


def _with_reading_units(rig: Rig, design: Design, dice: Dice) -> Rig:
    size = np.array([dice.log_uniform(0.01, 1000) / span for span in design.spans])
    gain = size * [-1 if design.reversible and dice.chance(0.3) else 1 for _ in size]
    offset = size * design.spans * [dice.choice(0, dice.uniform(-5, 20)) for _ in size]
    edges = np.array([gain * edge + offset for edge in rig.box])
    return replace(
        rig,
        C=gain[:, None] * rig.C,
        reading_offset=offset,
        noise=size * rig.noise,
        resolution=size * rig.resolution,
        x_scale=size * rig.x_scale,
        phases=[replace(p, set_point=gain * p.set_point + offset) for p in rig.phases],
        box=(edges.min(axis=0), edges.max(axis=0)),
    )


def _with_input_units(rig: Rig, design: Design, dice: Dice) -> Rig:
    ranges = _TWO_SIDED_RANGES if design.two_sided else _ONE_SIDED_RANGES
    u_min, u_max = np.array([dice.choice(*ranges) for _ in range(rig.m)], dtype=float).T
    gain = (rig.u_max - rig.u_min) / (u_max - u_min)
    phases = [
        replace(p, drive_gain=gain, drive_offset=rig.u_min - gain * u_min) for p in rig.phases
    ]
    return replace(rig, u_min=u_min, u_max=u_max, phases=phases)
