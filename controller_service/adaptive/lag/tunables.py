"""Every tuned number of the lag learner. `studies.tuning` searches them and tests each.

Units are scaled: 1 is an error that matters, or half an actuator's range. A state's rise time is
the time in which a step of the size in use moves it by 1, or half as far as it ever will.
"""

from controller_service.numerics.workspace import Workspace


class LagTunables(Workspace):
    # ε, scales: no prediction is trusted beyond this, however quiet the sensor. More gives simpler
    # models, and overlooks the first small moves.
    accuracy: float = 0.01
    # ℓ, a share: nor beyond this much of the recent motion, since no rig is linear. More forgives
    # more in a transient, and learns less from it.
    linearity: float = 0.04
    # σ_b, scales per input: the prior deviation of a gain. An actuator's range spans some tens of
    # errors that matter. More suits stronger actuators, and makes extra terms dearer.
    gain_std: float = 10.0
    # δ, a share: how uncertain a surprise leaves the gains. More follows a change of gain sooner,
    # and mistakes more of a load for one.
    gain_doubt: float = 0.3
    # z, standard deviations: how far from zero a gain must be to be acted on. More starts later
    # and is fooled by noise less often.
    significance: float = 4.0
    # λ_p, log-odds: against each further term. More prefers dead time to another lag.
    term_odds: float = 2.0
    # λ_r, log-odds: the lead that it takes to discard old data, or to change learners. More is
    # steadier, and slower to follow a plant that has changed.
    restart_odds: float = 10.0

    # β, standard deviations: the radius of the confidence set. The optimistic gain is the higher
    # one, so more is gentler while the gain is uncertain.
    optimism: float = 1.0
    # μ, a share of the rise time: how long an input takes over a move. More is smoother and slower.
    move_share: float = 0.07
    # κ, radians: the observer's bandwidth, times the mean of rise and dead time. More rejects a
    # load sooner, and leaves less margin for a wrong gain.
    observer_speed: float = 1.0
    # ν, inputs: the most that sensor noise may move an input in a block. More allows a faster
    # observer behind a noisy sensor, and wears the actuator.
    input_noise: float = 0.03

    # δ₀, a share of the range: the first test step. More is heard sooner, and takes a strong plant
    # further past its set-point.
    first_step: float = 0.012
    # g, a factor: how far a test may go beyond the inputs that have been answered. More arrives
    # sooner, and trusts the plant to be linear over more of its range.
    most_growth: float = 15.0
    # ρ, a factor: what harm costs a test, over an error of the same size. More is slower and safer.
    caution: float = 5.0
    # d, a share: of a reading's motion in a test, what may be drift. More needs a clearer answer.
    drift: float = 0.15
    # w, a factor: inputs may go this far beyond those that the plant has had time to answer, in
    # spans of those. More arrives sooner, and risks more on a young model.
    widening: float = 3.0
    # P, rise times: how long the loop must be quiet to be at rest, or stuck to be tested. More
    # learns longer from noise, and stays longer at a limit.
    timeout: float = 3.0
