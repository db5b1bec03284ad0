"""Looking on another rung for a dead time that the present one would never show.

A plant that answers late may have a long dead time, or a valve that has only now opened. One that
keeps surprising its model may have a dead time longer than its rung can hold.
"""

import math

from controller_service.lag import fit as lag
from controller_service.lag import update
from controller_service.lag.challenge import StructureSearch, challenge, refit
from controller_service.lag.fit import LagFit
from controller_service.lag.history import RUNGS
from controller_service.lag.structure import DELAYS, simplest
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace

# Challengers for a look at a finer rung, and for one at a coarser.
_QUICK_LOOK, _LONG_LOOK = 16, 96
# A look down covers this many of the present blocks, on the rung that holds them as dead time.
SHORT_BLOCKS, RUNGS_DOWN = 3, 3
# Looks up go this many rungs further each time, and start again after so many.
_RUNGS_UP, _LOOKS = 2, 3
_MUCH_SHORTER = 6.0


class Scout(Workspace):
    search: StructureSearch
    fit: LagFit
    rung: int
    # Challengers still to try, and looks upwards since the loop last rested.
    left: int
    looks: int
    KEPT = ("fit", "rung", "left", "looks")

    def __init__(self, search: StructureSearch, fit: LagFit) -> None:
        self.search, self.fit = search, fit


@kernel
def look_down(scout: Scout, row: int, rung: int) -> None:
    since = max(scout.search.history.ticks - (SHORT_BLOCKS << rung), 0)
    _set_out(scout, row, max(rung - RUNGS_DOWN, 0), since, _QUICK_LOOK)


@kernel
def look_up(scout: Scout, row: int, rung: int) -> None:
    higher = rung + _RUNGS_UP * (1 + scout.looks % _LOOKS)
    _set_out(scout, row, min(higher, RUNGS - 1), 0, _LONG_LOOK)
    scout.looks += 1


@kernel
def _set_out(scout: Scout, row: int, rung: int, tick: int, challengers: int) -> None:
    simplest(scout.fit.structure)
    scout.fit.row, scout.rung, scout.left = row, rung, challengers
    refit(scout.search, scout.fit, rung, tick >> rung, scout.fit)


@kernel
def go_on(scout: Scout) -> bool:
    """Try one challenger. Returns whether that was the last."""
    update.catch_up(scout.fit, scout.search.history, scout.rung, scout.fit.scores, -math.inf)
    challenge(scout.search, scout.fit, scout.rung)
    scout.left -= 1
    return scout.left == 0


@kernel
def contradicts(scout: Scout, fit: LagFit, rung: int, least_evidence: float) -> bool:
    """Whether the scout has evidence of a dead time far from that of `fit`, which is on `rung`."""
    found, most = False, scout.search.most_delay
    for j in range(fit.m):
        ticks = scout.fit.structure[DELAYS + j] * (1 << scout.rung)
        if scout.rung > rung:
            far = ticks > most << rung and lag.is_certain(scout.fit, j)
        else:
            answered = lag.evidence(fit, j) > fit.tunables.significance
            believed = (fit.structure[DELAYS + j] if answered else most / 2) * (1 << rung)
            far = _MUCH_SHORTER * (ticks + (1 << scout.rung)) < believed
        found |= far and lag.evidence(scout.fit, j) > least_evidence
    return found
