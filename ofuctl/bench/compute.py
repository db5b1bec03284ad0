"""The sections without sockets: whole ticks, window lengths, the estimator and the budget."""

from collections.abc import Callable
from functools import partial
from itertools import cycle, product
from time import perf_counter
from typing import Any

import numpy as np

from controller_service import Controller
from controller_service.estimation.ridge import RidgeFit, update
from controller_service.estimation.window import WindowFit, slide
from controller_service.numerics.compiler import compiled
from controller_service.numerics.matrices import pad
from ofuctl.bench import references
from ofuctl.bench.section import Section
from ofuctl.bench.timing import BenchPlant, closed_loop, interleave, spread
from ofuctl.results.tables import Table, skipped, target
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import METHODS, Settings

SIZES = ((2, 1), (4, 2), (12, 4), (32, 8))
WINDOWS = (20, 200, 2_000, 20_000)

_DARE, _BATCHED, _DLQR = "one SciPy DARE", "50 candidates in NumPy", "NumPy refit + dlqr"
_AUTO_SPEED_UPS = {(2, 1): 30, (4, 2): 30, (12, 4): 30}
_TICK_S, _WINDOW_S, _ESTIMATOR_S, _BUDGET_S, _BINDING_S = 0.8, 0.8, 0.2, 0.5, 2.0
_KILOHERTZ, _KILOHERTZ_BUDGET_S = "at 1 kHz", 500e-6
# Budgets that bind, as a share of this percentile of the free ticks. auto searches on one in four.
_BINDING_SHARE, _BINDS_PERCENT = 0.6, 50
_BINDING = {f"{_BINDING_SHARE:.0%} of the {name}": q for name, q in (("p90", 90), ("median", 50))}


def _controller_tick(n: int, m: int, ticks_first: int = 0, **settings: Any) -> Callable[[], float]:
    plant = BenchPlant(n, m)
    tick = closed_loop(plant, Controller(**plant.settings, **settings).step)
    for _ in range(ticks_first):
        tick()
    return tick


def whole_ticks(section: Section) -> None:
    rows, medians, absent = [], {}, None
    for n, m in SIZES:
        ticks = {method: _controller_tick(n, m, method=method) for method in METHODS}
        for name, kind in ((_DLQR, references.RefitAndDlqr), (_BATCHED, references.BatchedSearch)):
            plant = BenchPlant(n, m)
            try:
                ticks[name] = closed_loop(plant, kind(Settings.parse(plant.settings)).step)
            except InputError as error:
                absent = skipped(name, str(error))
        plant = BenchPlant(n, m)
        dare = references.OneDare(Settings.parse(plant.settings), plant.A, plant.B)
        ticks[_DARE] = closed_loop(plant, dare.step)
        samples = interleave(ticks, _TICK_S * section.length)
        for name, seconds in samples.items():
            rows.append({"n": n, "m": m, "what": name, **spread(seconds)})
            medians[n, m, name] = rows[-1]["median_us"]
    note = "A method's tick is one call of Controller.step in closed loop, with no budget."
    section.tables.append(
        Table("ticks", "One tick, and what a user would write instead", rows, note)
    )
    for (n, m), times in _AUTO_SPEED_UPS.items():
        ratio = medians[n, m, _DARE] / medians[n, m, "auto"]
        section.targets.append(target(f"DARE over auto tick at ({n}, {m})", ratio, "≥", times))
    window = medians[2, 1, "sw-ofu"]
    section.targets += [
        target("DARE over sw-ofu tick at (2, 1)", medians[2, 1, _DARE] / window, "≥", 10),
        target("NumPy over sw-ofu tick at (2, 1)", medians[2, 1, _BATCHED] / window, "≥", 30),
        *([absent] if absent else []),
    ]


def window_lengths(section: Section) -> None:
    ticks = {
        (method, length): _controller_tick(2, 1, length, method=method, **{setting: length})
        for method, setting in (("sw-ofu", "window"), ("r-ofu", "epoch"))
        for length in WINDOWS
    }
    samples = interleave(ticks, _WINDOW_S * section.length)
    rows = [{"method": method, "length": n, **spread(s)} for (method, n), s in samples.items()]
    note = "At (2, 1), timed once the window is full. For r-ofu the length is the epoch."
    section.tables.append(Table("windows", "One tick against the window's length", rows, note))
    medians = [row["median_us"] for row in rows if row["method"] == "sw-ofu"]
    what = "sw-ofu's slowest window over its fastest"
    section.targets.append(target(what, max(medians) / min(medians), "≤", 1.1))


def estimators(section: Section) -> None:
    rows, absent = [], None
    for n, m in SIZES:
        prior = np.zeros((n + m, n))
        restart, window = RidgeFit(prior, 0.01), WindowFit(prior, 0.01, 100)
        add = compiled(update)
        ticks = {
            "restart": _fed(n, m, lambda z, y, fit=restart, add=add: add(fit, z, y, 1), pad),
            "sliding window": _fed(n, m, partial(compiled(slide), window), pad),
        }
        try:
            ticks["padasip RLS"] = _fed(n, m, references.PadasipRls(n, m).update, np.array)
        except InputError as error:
            absent = skipped("padasip RLS", str(error))
        samples = interleave(ticks, _ESTIMATOR_S * section.length)
        rows += [{"n": n, "m": m, "what": name, **spread(s)} for name, s in samples.items()]
    note = "One sample, called from Python. padasip takes one filter for each state."
    section.tables.append(Table("estimator", "The estimator alone", rows, note))
    section.targets += [absent] if absent else []


def _fed(
    n: int, m: int, learn: Callable[..., object], prepare: Callable[[Array], Array]
) -> Callable[[], float]:
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((997, n + m))
    Y = Z @ rng.standard_normal((n + m, n)) + 0.1 * rng.standard_normal((len(Z), n))
    samples = cycle([(prepare(z), prepare(y)) for z, y in zip(Z, Y, strict=True)])

    def tick() -> float:
        z, y = next(samples)
        start = perf_counter()
        learn(z, y)
        return perf_counter() - start

    return tick


def budgets(section: Section) -> None:
    rows = []
    cases = [(size, _KILOHERTZ) for size in SIZES] + [(SIZES[-1], kind) for kind in _BINDING]
    for ((n, m), kind), method in product(cases, ("auto", "sw-ofu")):
        budget, seconds = _KILOHERTZ_BUDGET_S, _BUDGET_S
        if kind in _BINDING:
            free = interleave(
                {0: _controller_tick(n, m, method=method)}, _BUDGET_S * section.length
            )
            budget, seconds = _BINDING_SHARE * np.percentile(free[0], _BINDING[kind]), _BINDING_S
        row = _within_budget(n, m, method, float(budget), seconds * section.length)
        rows.append({"budget": kind} | row)
        what = f"{method} at ({n}, {m}), {kind}: p99 over budget"
        section.targets.append(target(what, row["p99_us"] / row["budget_us"], "≤", 1.1))
        if kind in _BINDING and row["cut_short_percent"] < _BINDS_PERCENT:
            section.targets[-1]["verdict"] = "not tested: the budget did not bind"
    note = "Shares are of the tick without a budget. auto's median tick may have no search to cut."
    section.tables.append(Table("budget", "One tick under a budget", rows, note))


def _within_budget(n: int, m: int, method: str, budget: float, seconds: float) -> dict[str, Any]:
    plant = BenchPlant(n, m)
    controller = Controller(**plant.settings, method=method, budget=budget)
    timed, cut = closed_loop(plant, controller.step), []

    def tick() -> float:
        taken = timed()
        cut.append(not controller.search_complete)
        return taken

    samples = interleave({0: tick}, seconds)[0]
    share = 100 * float(np.mean(cut[-len(samples) :]))
    head = {"n": n, "m": m, "method": method, "budget_us": 1e6 * budget}
    return head | {"cut_short_percent": share} | spread(samples)
