"""Internal: the scenarios that ship with ofuctl, as the tables a TOML file would hold."""

import re
from typing import Any

from protocol.alarms import FAULT_ALARMS

Table = dict[str, Any]

_RANDOM_NAME = re.compile(r"random-([1-9]\d?)x([1-9]\d?)(-damaged)?")
_A1, _B1 = [[1, 0.5], [0, 1]], [0, 1.2]
_A2, _B2 = [[1, 1.5], [0, 1]], [0, 0.9]
_IDENTITY_3 = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]

# Standard adaptive-LQR benchmarks, with the figures of github.com/riiswa/linquax: A, B, diag Q.
_BENCHMARKS: dict[str, tuple[Any, Any, Any]] = {
    "laplacian": ([[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]], _IDENTITY_3, 1),
    "large_transient": ([[1, 0, 0], [1.1, 1, 0], [0, 1.1, 1]], _IDENTITY_3, 1),
    "uav": (
        [[1, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0, 1]],
        [[0.125, 0], [0.5, 0], [0, 0.125], [0, 0.5]],
        [1, 0.1, 2, 0.2],
    ),
    "chained_integrator": ([[1, 0.1], [0, 1]], [[1, 0], [0, 1]], 1),
    "boeing747": (
        [
            [0.99, 0.03, -0.02, -0.32],
            [0.01, 0.47, 4.7, 0],
            [0.02, -0.06, 0.4, 0],
            [0.01, -0.04, 0.72, 0.99],
        ],
        [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]],
        1,
    ),
    "not_controllable": ([[-2, 0, 1.1], [1.5, 0.9, 1.3], [0, 0, 0.5]], [[1, 0], [0, 1], [0, 0]], 1),
}
# Published in continuous time: A, B, and the seconds of a tick.
_SAMPLED_BENCHMARKS: dict[str, tuple[Any, Any, float]] = {
    # Munro's unstable chemical reactor.
    "batch_reactor": (
        [
            [1.38, -0.2077, 6.715, -5.676],
            [-0.5814, -4.29, 0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [0.048, 4.273, 1.343, -2.104],
        ],
        [[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]],
        0.1,
    ),
    # The unstable AFTI-16, as in the aircraft example of MATLAB's MPC Toolbox.
    "afti16": (
        [
            [-0.0151, -60.5651, 0, -32.174],
            [-0.0001, -1.3411, 0.9929, 0],
            [0.00018, 43.2541, -0.86939, 0],
            [0, 0, 1, 0],
        ],
        [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]],
        0.05,
    ),
    # HE1 and AC1 of the COMPleib collection.
    "helicopter": (
        [
            [-0.0366, 0.0271, 0.0188, -0.4555],
            [0.0482, -1.01, 0.0024, -4.0208],
            [0.1002, 0.3681, -0.707, 1.42],
            [0, 0, 1, 0],
        ],
        [[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]],
        0.1,
    ),
    "aircraft": (
        [
            [0, 0, 1.132, 0, -1],
            [0, -0.0538, -0.1712, 0, 0.0705],
            [0, 0, 0, 1, 0],
            [0, 0.0485, 0, -0.8556, -1.013],
            [0, -0.2909, 0, 1.0532, -0.6859],
        ],
        [[0, 0, 0], [-0.12, 1, 0], [0, 0, 0], [4.419, 0, -1.665], [1.575, 0, -0.0732]],
        0.1,
    ),
}


def builtin_table(name: str) -> Table | None:
    """The scenario called `name`, if there is one. `random-NxM` exists for every size."""
    if match := _RANDOM_NAME.fullmatch(name):
        n, m = int(match[1]), int(match[2])
        table = _benchmark(f"A stabilisable {n}×{m} system per seed", {"random": {"n": n, "m": m}})
        return _damaged(table, m) if match[3] else table
    return _TABLES.get(name)


def builtin_descriptions() -> dict[str, str]:
    """What each scenario is, with one size standing for the random ones."""
    names = [*_TABLES, "random-12x4", "random-12x4-damaged"]
    return {name: table["description"] for name in names if (table := builtin_table(name))}


def _paper(description: str, **plant: Any) -> Table:
    return {
        "description": description,
        "dt": 0.01,
        "horizon": 100,
        "plant": {"noise": 0.1, "x0_std": 1, "x0_radius": 1, **plant},
        "controller": {"Q": 1, "R": 1},
    }


def _benchmark(description: str, plant: Table, Q: Any = 1, ticks: int = 800) -> Table:
    return {
        "description": description,
        "dt": 0.01,
        "ticks": ticks,
        "plant": {"noise": 1, **plant},
        "controller": {"Q": Q, "R": 1},
    }


def _damaged(table: Table, m: int) -> Table:
    change = {"tick": table["ticks"] // 2, "input_gain": [-1] + [0.6] * (m - 1)}
    return table | {
        "description": f"{table['description']}; halfway, input 1 reverses and the rest weaken",
        "plant": table["plant"] | {"changes": [change]},
    }


def _outside(description: str, kind: str, x_scale: Any, scale: Table, **more: Any) -> Table:
    return {
        "description": description,
        "ticks": 800,
        "plant": {"kind": kind, "changes": [{"tick": 400, "scale": scale}]},
        "controller": {"x_scale": x_scale},
        **more,
    }


def _benchmarks() -> dict[str, Table]:
    tables = {}
    for name, (A, B, Q) in _BENCHMARKS.items():
        tables[name] = _benchmark(f"The {name} benchmark system", {"A": A, "B": B}, Q)
        tables[f"{name}-damaged"] = _damaged(tables[name], len(B[0]))
    for name, (A, B, dt) in _SAMPLED_BENCHMARKS.items():
        plant = {"A": A, "B": B, "continuous": True}
        tables[name] = _benchmark(f"The {name} benchmark system", plant) | {"dt": dt}
        tables[f"{name}-damaged"] = _damaged(tables[name], len(B[0]))
    A, B, Q = _BENCHMARKS["uav"]
    tables["uav-benchmark"] = _benchmark(
        "The uav system as in arXiv 2603.28938, with a rough starting model",
        {"A": A, "B": B, "noise": 0.2, "model_error": 0.1},
        Q,
        ticks=200,
    )
    return tables


_TABLES: dict[str, Table] = {
    "switching": _paper(
        "The paper's system that switches halfway through each episode",
        A=_A1,
        B=_B1,
        changes=[{"tick": 50, "A": _A2, "B": _B2}],
    ),
    "slow": _paper(
        "The paper's slowly changing system, whose input gain grows as h/20",
        A=[[1, 1], [0, 1]],
        B=[0, 1 / 20],
        changes=[{"tick": 99, "B": [0, 100 / 20], "ramp": True}],
    ),
    "frequent": _paper(
        "The paper's system that switches at random every 20 ticks",
        A=_A1,
        B=_B1,
        modes=[
            {"A": A, "B": B, "input_gain": sign}
            for sign in (1, -1)
            for A, B in ((_A1, _B1), (_A2, _B2))
        ],
        switch_every=20,
        switch_order="random",
    ),
    **_benchmarks(),
    "pendulum": _outside(
        "Gymnasium's Pendulum from 0.1 rad; halfway, its mass grows by half",
        "pendulum",
        x_scale=[0.2, 1],
        scale={"m": 1.5},
    ),
    "cartpole": _outside(
        "MuJoCo's InvertedPendulum; halfway, the pole's mass doubles",
        "cartpole",
        x_scale=[0.5, 0.1, 1, 1],
        scale={"model.body_mass.2": 2, "model.body_inertia.2": 2},
    ),
    "dc-motor": _outside(
        "gym-electric-motor's DC motor at 50 A; halfway, its resistance grows by half",
        "dc-motor",
        x_scale=50,
        scale={"r_a": 1.5},
        set_points=[{"x_ref": 50}],
        lockstep=True,
    ),
    "tclab": _outside(
        "tclab's TCLabModel at 45 and 35 °C; halfway, heater 1 loses 30% of its power",
        "tclab",
        x_scale=[5, 5],
        scale={"P1": 0.7},
        set_points=[{"x_ref": [45, 35]}],
        dt=5,
        lockstep=True,
    ),
    "hotend": {
        "description": "A 3D printer's hotend: to 200 °C, a fan, 215 °C, then a weaker heater",
        "ticks": 8000,
        "lockstep": True,
        "plant": {
            "kind": "lab",
            "rig": "hotend",
            "changes": [{"tick": 2000, "set": {"load": 1}}, {"tick": 6000, "set": {"change": 1}}],
        },
        "controller": {"trip_on": list(FAULT_ALARMS)},
        "sensors": {"noise": 0.1},
        "set_points": [{"x_ref": 200}, {"tick": 4000, "x_ref": 215}],
    },
    "water-bath": {
        "description": "A two-litre water bath: to 55 °C, the lid off, 60 °C, then more water",
        "ticks": 4800,
        "lockstep": True,
        "plant": {
            "kind": "lab",
            "rig": "water bath",
            "changes": [{"tick": 1200, "set": {"load": 1}}, {"tick": 3600, "set": {"change": 1}}],
        },
        "controller": {"trip_on": list(FAULT_ALARMS)},
        "sensors": {"noise": 0.02, "resolution": 0.0625},
        "set_points": [{"x_ref": 55}, {"tick": 2400, "x_ref": 60}],
    },
}
