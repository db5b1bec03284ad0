"""Looking on another level for a dead time that the present one would never show.

A plant that answers late may have a long dead time, or a valve that has only now opened. One that
keeps surprising its model may have a dead time longer than its level can hold.
"""

import math

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import update
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import LEVELS
from controller_service.adaptive.lag.search import StructureSearch, challenge, refit
from controller_service.adaptive.lag.structure import DELAYS, simplest
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace

# Challengers for a look at a finer level, and for one at a coarser.
_QUICK_LOOK, _LONG_LOOK = 16, 96
# A look down covers this many of the present blocks, on the level that holds them as dead time.
SHORT_BLOCKS, LEVELS_DOWN = 3, 3
# Looks up go this many levels further each time, and start again after so many.
_LEVELS_UP, _LOOKS = 2, 3
_MUCH_SHORTER = 6.0


class Scout(Workspace):
    search: StructureSearch
    fit: LagFit
    level: int
    # Challengers still to try, and looks upwards since the loop last rested.
    left: int
    looks: int
    KEPT = ("fit", "level", "left", "looks")

    def __init__(self, search: StructureSearch, fit: LagFit) -> None:
        self.search, self.fit = search, fit


@kernel
def look_down(scout: Scout, row: int, level: int) -> None:
    since = max(scout.search.history.ticks - (SHORT_BLOCKS << level), 0)
    _set_out(scout, row, max(level - LEVELS_DOWN, 0), since, _QUICK_LOOK)


@kernel
def look_up(scout: Scout, row: int, level: int) -> None:
    higher = level + _LEVELS_UP * (1 + scout.looks % _LOOKS)
    _set_out(scout, row, min(higher, LEVELS - 1), 0, _LONG_LOOK)
    scout.looks += 1


@kernel
def _set_out(scout: Scout, row: int, level: int, tick: int, challengers: int) -> None:
    simplest(scout.fit.structure)
    scout.fit.row, scout.level, scout.left = row, level, challengers
    refit(scout.search, scout.fit, level, tick >> level, scout.fit)


@kernel
def go_on(scout: Scout) -> bool:
    """Try one challenger. Returns whether that was the last."""
    update.catch_up(scout.fit, scout.search.history, scout.level, scout.fit.scores, -math.inf)
    challenge(scout.search, scout.fit, scout.level)
    scout.left -= 1
    return scout.left == 0


@kernel
def contradicts(scout: Scout, fit: LagFit, level: int, least_evidence: float) -> bool:
    """Whether the scout has evidence of a dead time far from that of `fit`, which is on `level`."""
    found, most = False, scout.search.most_delay
    for j in range(fit.m):
        ticks = scout.fit.structure[DELAYS + j] * (1 << scout.level)
        if scout.level > level:
            far = ticks > most << level and lag.is_certain(scout.fit, j)
        else:
            answered = lag.evidence(fit, j) > fit.tunables.significance
            believed = (fit.structure[DELAYS + j] if answered else most / 2) * (1 << level)
            far = _MUCH_SHORTER * (ticks + (1 << scout.level)) < believed
        found |= far and lag.evidence(scout.fit, j) > least_evidence
    return found
