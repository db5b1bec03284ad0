"""Whether the state learner looks back on past samples.

A plant that is running away leaves no time for the lag learner's search. So at the start a second
bank, which looks back, runs beside the plain one, and the one that has predicted better is used.
"""

from controller_service.adaptive.state.layout import Layout
from controller_service.adaptive.state.learner import StateLearner
from controller_service.adaptive.state.priors import PAST_INPUTS
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace
from protocol.settings import Settings

# A plant with more states and inputs than this would pay too much for the second bank.
_MOST_SIGNALS = 24
# Its log-odds at the start, low since a delay that is not there makes for wild inputs; and their
# bounds, so that no lead is for ever.
_FIRST_LEAD, _MOST_LEAD = -5.0, 40.0
# It is dropped for good after so many ticks behind.
_TRIAL_TICKS = 64


class LookBack(Workspace):
    # The bank in use: 0 for the plain one, and 1 for the other.
    chosen: int
    lead: float = _FIRST_LEAD
    ticks_left: int = _TRIAL_TICKS
    KEPT = ("chosen", "lead", "ticks_left")

    def __init__(self, wanted: bool) -> None:
        self.ticks_left *= wanted


def layouts(settings: Settings) -> list[Layout]:
    n, m = settings.n, settings.m
    small = n + m <= _MOST_SIGNALS
    return [Layout(n, m, past, len(settings.d_scale)) for past in (0, PAST_INPUTS)[: 1 + small]]


@kernel
def banks_running(look_back: LookBack) -> int:
    return 2 if look_back.ticks_left else 1


@kernel
def compare(look_back: LookBack, plain: StateLearner, other: StateLearner) -> None:
    """Both have just had the same sample."""
    if not (look_back.ticks_left and plain.scored):
        return
    lead = look_back.lead + other.log_density - plain.log_density if other.scored else -_MOST_LEAD
    look_back.lead = min(max(lead, -_MOST_LEAD), _MOST_LEAD)
    look_back.chosen = look_back.lead > 0.0
    look_back.ticks_left = _TRIAL_TICKS if look_back.chosen else look_back.ticks_left - 1


@kernel
def drop(look_back: LookBack) -> None:
    look_back.chosen = look_back.ticks_left = 0
