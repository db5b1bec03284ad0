"""Every tuned number of the state learner. `studies.tuning` searches them and tests each.

Units are scaled: 1 is an error that matters, or half an actuator's range.
"""

from controller_service.numerics.workspace import Workspace


class StateTunables(Workspace):
    # σ_A, per tick: the prior length of a row of A − I. A plant that can be controlled at its
    # sampling rate moves by no more than its state in a tick. More suits faster plants.
    A_std: float = 1.0
    # σ_B, scales per input per tick: the prior deviation of an entry of B, and of the offset. An
    # actuator is sized to move the state by about a scale. More makes the first inputs smaller.
    B_std: float = 1.0
    # ρ, a factor: a slow plant's A − I is this much smaller, and a strong actuator's B this much
    # larger. One Gaussian cannot span both. More covers a wider range of plants, less closely.
    prior_ratio: float = 4.0
    # σ_M, as σ_B: how far off each entry of a starting model is. More unlearns a poor one sooner,
    # and explores more around a good one.
    model_std: float = 0.04
    # σ_max and σ_min, scales: the largest and smallest usual guesses at the noise's deviation.
    # Raising the first suits noisier plants. Raising the second overlooks small first moves.
    # A plant at rest is also allowed an offset of ρ σ_min.
    loud_noise: float = 0.6
    quiet_noise: float = 0.001
    # p₀, odds: that the plant does not rest at x = 0 and u = 0. An offset is one more unknown,
    # which costs a tick. More finds an operating point sooner, and slows every other start.
    offset_odds: float = 0.01

    # N₀, samples: what a guess at the noise is worth. More keeps it, and one level for all
    # states, for longer.
    noise_samples: float = 2.0
    # N, samples: the memory, so that drift is followed. It is also the errors' degrees of freedom
    # and the ticks of noise that the search plans for. More is steadier, and follows drift later.
    memory: float = 150.0
    # p_c, per tick: the probability that A changes, that B does, or that an actuator reverses.
    # More answers a change sooner, and is misled by noise more often.
    change_rate: float = 0.004
    # σ_c, per tick: how far a change moves an entry of A. More follows a large change sooner, and
    # forgets more after a small one.
    change_std: float = 0.35
    # p_u, per tick: the probability of a load, an outlier, a new noise level or another plant.
    # Each can explain any one sample, so they must be rare. More blames them before A and B.
    upset_rate: float = 1e-4

    # β, standard deviations: the first radius of the confidence set. Optimism is what first moves
    # an actuator of unknown effect. More explores more.
    radius: float = 0.6
    # δ, a factor: the horizon is 1/(δ tr C_AA) ticks, over which the error in A adds up to the
    # size of the state. More plans less far ahead while A is uncertain.
    discounting: float = 1.0
    # κ, per state: the share of the model error's expected cost that an input is charged for. The
    # rest is repaid by what the error teaches. More makes uncertain inputs smaller.
    caution: float = 0.05
    # η, inputs per scale of error: the size of a probe. Feedback alone cannot tell A from B. More
    # learns B sooner, and disturbs the plant more.
    probe_size: float = 0.6
