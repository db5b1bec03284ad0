"""The lag learner's input on each tick: the phase, and what is done in it."""

import math

import numpy as np

from controller_service.adaptive import authority as authorising
from controller_service.adaptive import probe as probing
from controller_service.adaptive import probe_choice
from controller_service.adaptive import progress as progressing
from controller_service.adaptive import trial as trying
from controller_service.adaptive.authority import Authority
from controller_service.adaptive.excitation import AGREEING_TICKS, Excitation
from controller_service.adaptive.first_move import has_moved
from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import law as laws
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.history import EXCITED
from controller_service.adaptive.lag.learner import LEAST_MOVE, MOVE, LagLearner
from controller_service.adaptive.lag.model import STEP_BLOCKS
from controller_service.adaptive.lag.regulator import project
from controller_service.adaptive.phases import CONTROL, HOLD, PROBE, RECOVER, next_phase
from controller_service.adaptive.probe import Probe
from controller_service.adaptive.progress import Progress
from controller_service.adaptive.trial import Trial
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import uniform
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# Another controller's input is noisy, so the one to go on from is its mean over so many ticks.
_MEAN_TICKS = 8.0


class Pilot(Workspace):
    """All inputs are scaled, and (m,)."""

    phase: int
    u: Vector
    u_safe: Vector
    probe: Probe
    progress: Progress
    authority: Authority
    trial: Trial
    # The user's factor on the dither, and whether an actuator moves in steps.
    dither_size: float
    has_steps: int
    dither: Vector
    # The mean input of a loop that swings, which is about the one that would hold it.
    mean_u: Vector
    pull: Vector
    KEPT = ("phase", "u", "probe", "progress", "authority", "trial", "dither", "mean_u")

    def __init__(self, learner: LagLearner, dither_size: float) -> None:
        n, m, self.dither_size = learner.n, learner.m, dither_size
        self.probe, self.progress, self.authority = Probe(learner), Progress(n), Authority(m)
        self.trial, self.u, self.pull = Trial(learner), mx.zeros(m), mx.zeros(m)
        self.u_safe, self.dither, self.mean_u = np.zeros((3, m))


@kernel
def begin(pilot: Pilot, learner: LagLearner) -> None:
    """Go on from the input in force, whoever set it."""
    pilot.phase = next_phase(HOLD, learner.has_law != 0, False, False, False, False)
    probing.take_input(pilot.probe, learner, 1.0)
    progressing.restart(pilot.progress)
    mx.copy_vector(pilot.u[: learner.m], pilot.probe.base)
    if not learner.has_law:
        authorising.withdraw(pilot.authority, learner)
    elif learner.history.ticks == 0 and not pilot.probe.may_balance:
        authorising.restart(pilot.authority, learner)
    pilot.authority.since = min(pilot.authority.since, learner.history.ticks)


@kernel
def draw_dither(pilot: Pilot, learner: LagLearner) -> None:
    """Once a block, for each input whose effect is in doubt. It fades with the error."""
    rise_time = knows.longest_rise_time(learner)
    strength = pilot.dither_size * min(pilot.progress.error, 1.0) * learner.has_law
    for j in range(learner.m):
        doubt = 0.0
        for i in range(learner.n):
            doubt = max(doubt, lag.relative_doubt(learner.fits[i], j) - learner.tunables.gain_doubt)
        turns = abs(uniform(learner.search.generator)) * rise_time < 1.0
        side = math.copysign(1.0, pilot.dither[j]) * (-1.0 if turns else 1.0)
        pilot.dither[j] = side * strength * doubt * _test_step(pilot, learner, j)


@kernel
def _test_step(pilot: Pilot, learner: LagLearner, j: int) -> float:
    span = pilot.authority.greatest[j] - pilot.authority.least[j]
    return max(pilot.probe.step[j], authorising.TEST_SHARE * span)


@kernel
def act(
    pilot: Pilot,
    learner: LagLearner,
    excitation: Excitation,
    low: Array,
    high: Array,
    ours: bool,
    learns: bool,
) -> bool:
    """Set `u`, between `low` and `high`. `ours` says that nothing else drives the input. Returns
    whether the plant has been found changed."""
    progress, probe, trial, before = pilot.progress, pilot.probe, pilot.trial, pilot.phase
    if learner.new_reference:
        progressing.restart(progress)
    crossed = progressing.watch(progress, learner, ours and not pilot.has_steps)
    probe.crossings = (probe.crossings + crossed) * (not learner.new_reference)
    if learner.has_law and ours and excitation.followed and not pilot.has_steps:
        progressing.watch_inputs(progress, learner)
    may_test, pinned = ours and learns, _is_pinned(pilot, learner)
    needs_move = failed = mended = changed = False
    if not learner.has_law:
        needs_move = _watch_without_law(pilot, learner, excitation, ours)
    elif learns:
        changed = _watch_law(pilot, learner, ours, pinned)
    if before == RECOVER:
        mended, needs_move = trying.is_mended(trial, learner, progress), True
        if not mended and trying.is_hopeless(trial, learner, progress):
            trying.give_up(trial, learner, progress, probe.answer_ticks)
    elif before == CONTROL and learner.has_law and may_test:
        failed = trying.has_failed(trial, learner, progress, pinned)
    if learner.has_law and may_test and before != PROBE and is_supervised(pilot, learner):
        pilot.authority.answer_ticks = max(pilot.authority.answer_ticks, probe.dead_ticks)
        if trying.is_refuted(trial, learner, progress):
            trying.give_up(trial, learner, progress, probe.dead_ticks)
            needs_move = True
    progress.stalled *= may_test
    steps = max(probe.answered, abs(probe.v)) if before == PROBE else 0.0
    authorising.watch(pilot.authority, learner, probe.step, steps)

    pilot.phase = next_phase(before, learner.has_law != 0, may_test, needs_move, failed, mended)
    if pilot.phase != before:
        _enter(pilot, learner, excitation, before, pinned)
    if pilot.phase == HOLD:
        mx.copy_vector(pilot.u[: learner.m], probe.base)
        if may_test and has_moved(probe.move):
            learning.doubt_rest(learner)
    elif pilot.phase == PROBE:
        probing.advance(probe, learner, progress.error, crossed, pilot.u)
        if progress.error > probe.first_error + LEAST_MOVE and probing.is_one_sided(probe, learner):
            learning.doubt_rest(learner)
    else:
        _control(pilot, learner, low, high, may_test)
    learner.sample[EXCITED] = _is_excited(pilot, learner, excitation, ours)
    return changed


@kernel
def is_supervised(pilot: Pilot, learner: LagLearner) -> bool:
    """Whether the plausible plants still watch the law. They cannot judge one that balances."""
    balances = pilot.probe.may_balance != 0 and learner.law.runs_away != 0
    return pilot.authority.answer_ticks > 0 and learner.has_law != 0 and not balances


@kernel
def _is_pinned(pilot: Pilot, learner: LagLearner) -> bool:
    """Whether some input is within a first step of its limit."""
    pinned, law, near = False, learner.law, pilot.probe.step
    for j in range(learner.m):
        pinned |= not law.low[j] + near[j] < pilot.u[j] < law.high[j] - near[j]
    return pinned


@kernel
def _watch_without_law(
    pilot: Pilot, learner: LagLearner, excitation: Excitation, ours: bool
) -> bool:
    """Returns whether a test should begin, or go on."""
    probe, progress, tests = pilot.probe, pilot.progress, pilot.phase == PROBE
    if not ours:
        if tests and probe.ticks < AGREEING_TICKS:
            # The test was never applied.
            learning.start_over(learner, learner.history.ticks, learner.level)
        probing.take_input(probe, learner, 1.0 / _MEAN_TICKS if excitation.moved else 1.0)
    probing.watch(probe, learner, progress, pilot.phase == HOLD)
    learner.has_answered = not ours or (
        tests and probe_choice.is_conclusive(probe, learner, progress.error)
    )
    if tests and has_moved(probe.move):
        learner.waited = min(probe.answer_ticks, learner.history.ticks - probe.since)
    if tests:
        return not probing.is_outdated(probe, learner)
    return probing.is_needed(probe, learner, progress)


@kernel
def _watch_law(pilot: Pilot, learner: LagLearner, ours: bool, pinned: bool) -> bool:
    """Returns whether the plant has been found changed."""
    trial, progress, safe = pilot.trial, pilot.progress, True
    for j in range(learner.m):
        safe &= abs(pilot.u[j] - pilot.u_safe[j]) <= pilot.probe.step[j]
    trial.has_acted |= ours and progress.shrank
    trying.recall(trial, learner, progress.error)
    trying.note_limit(trial, learner, progress, pinned, safe)
    if progress.settled > 2 * knows.timeout(learner):
        progress.swings = 0
    if progress.near > knows.timeout(learner) // 2 + pilot.probe.dead_ticks:
        pilot.authority.answer_ticks = pilot.probe.crossings = 0
    if not trying.has_passed(trial, learner, progress):
        return False
    progress.wide_swings = 0
    return trying.note_pass(trial, learner)


@kernel
def _enter(
    pilot: Pilot, learner: LagLearner, excitation: Excitation, before: int, pinned: bool
) -> None:
    probe, progress, authority = pilot.probe, pilot.progress, pilot.authority
    if pilot.phase == PROBE:
        if before != HOLD:
            if before == RECOVER and not pilot.trial.test_size and pilot.trial.proven:
                mx.copy_vector(probe.base, pilot.mean_u)
            probing.prepare_again(
                probe, learner, progress, learner.history.ticks - (STEP_BLOCKS << learner.level)
            )
        probing.begin(probe, learner, progress, pilot.u_safe)
        authorising.withdraw(authority, learner)
        learner.waited = probe.move.still_ticks
    elif pilot.phase == RECOVER:
        trying.begin_test(pilot.trial, learner, progress, pinned)
    elif before == RECOVER:
        progress.stalled = progress.wide_swings = 0
    elif pilot.phase == CONTROL:
        progressing.restart(progress)
        if before == PROBE:
            authority.answer_ticks = int(probe_choice.ANSWER_SHARE * probe.answer_ticks) + 1
            authorising.withdraw(authority, learner)
            authority.since, pilot.trial.error_at_limit = probe.since, probe.largest_error
            for v in probe_choice.answered_range(probe):
                for j in range(learner.m):
                    pilot.pull[j] = probing.input_at(probe, j, v)
                authorising.note_answered(authority, pilot.pull)
            excitation.ticks_left = knows.window(learner)


@kernel
def _control(pilot: Pilot, learner: LagLearner, low: Array, high: Array, may_test: bool) -> None:
    authority, law, trial, u = pilot.authority, learner.law, pilot.trial, pilot.u
    laws.note_trial(law, knows.swings(learner, pilot.progress.swings), trial.proven != 0)
    learner.stale |= law.outdated
    for j in range(learner.m):
        pilot.mean_u[j] += (u[j] - pilot.mean_u[j]) / min(
            knows.window(learner), trial.test_ticks + 1
        )
    widens = (
        trial.proven != 0
        or not probing.is_strong_enough(pilot.probe)
        or pilot.progress.stalled > knows.timeout(learner)
    )
    authorising.bound(authority, learner, widens, u, low, high)
    laws.demand(law, learner.reference)
    mx.copy_vector(u, law.wanted)
    project(u, law.regulator.H, authority.low, authority.high, pilot.pull)
    for j in range(learner.m if may_test else 0):
        test = pilot.dither[j]
        if pilot.phase == RECOVER and trial.test_size:
            inwards = -1.0 if law.high[j] - u[j] < pilot.probe.step[j] else 1.0
            test = inwards * max(trial.test_size, -1.0) * _test_step(pilot, learner, j)
        least, greatest = authority.low[j], authority.high[j]
        if trial.proven and not law.low[j] < u[j] < law.high[j]:
            # Backing off from a limit is a test. Going past the safe input would be harm.
            least, greatest = min(u[j], pilot.u_safe[j]), max(u[j], pilot.u_safe[j])
        u[j] = min(max(u[j] + test, least), greatest)


@kernel
def _is_excited(pilot: Pilot, learner: LagLearner, excitation: Excitation, ours: bool) -> bool:
    """Whether the next sample can tell the plant from the controller."""
    progress, trial, timeout = pilot.progress, pilot.trial, knows.timeout(learner)
    # A law that is still changing with its model is not one feedback law.
    learning_law = not trial.ready and (not trial.proven or (progress.shrank and not progress.near))
    changing = learning_law and progress.error > 2 * MOVE
    # With more states than inputs, some are moved on purpose.
    moves_states = learner.n > learner.m and progress.error > LEAST_MOVE
    changing = (changing or moves_states) and ours and learner.has_law != 0
    stepped = (learner.new_reference and progress.error > MOVE) or learner.load_moved
    if stepped or changing or excitation.unforeseen or pilot.phase == RECOVER:
        if not excitation.ticks_left and not learner.has_law:
            learner.waited = 0
        excitation.ticks_left = knows.window(learner)
    elif excitation.ticks_left and progress.shrank:
        excitation.ticks_left = max(excitation.ticks_left, timeout)
    tests = pilot.phase == PROBE
    for j in range(learner.m if ours else 0):
        tests |= abs(pilot.dither[j]) > excitation.tolerance[j]
    open_loop = pilot.phase == HOLD and excitation.held and not excitation.shadow
    learner.search.restarts = progress.near < timeout or not learner.has_law
    return (tests or open_loop or excitation.ticks_left > 0) and not trial.arrival
