"""What `auto` believes about plants before it has seen one.

Everything is in scaled units, where 1 is an error that matters or half an actuator's range.
The values were tuned once, on seeds and plants other than those that the docs report on.
"""

from controller_service.numerics.workspace import Workspace


class Beliefs(Workspace):
    # Standard deviations of the entries of A − I, of B and of the offset.
    A_std: float = 0.34
    B_std: float = 1.0
    offset_std: float = 0.78
    # Of the offset in a plant that is taken to rest at zero: no real one does so exactly.
    zero_offset_std: float = 0.008
    # Log-odds, at the start, of an offset and of a plant that is at rest.
    offset_odds: float = -4.8
    rest_odds: float = -4.0
    # Of a plant that forgets its state within a tick, and of one whose A is far from I.
    fast_odds: float = -1.1
    lively_odds: float = 1.3
    lively_A_std: float = 0.87
    # Of a plant that a small part of the actuator's range throws far.
    strong_odds: float = -1.7
    strong_B_std: float = 2.4
    # Of each step up in the noise level, without and with a stated actuator range.
    noisier_odds: float = 1.3
    noisier_odds_with_range: float = -1.3
    # How far off a starting model is taken to be.
    model_std: float = 0.063
    # Members less likely than this, against the best, stay out of the blend.
    blend_odds: float = -5.3

    # Log-probabilities per tick of each kind of event.
    gain_odds: float = -4.6
    reversal_odds: float = -7.4
    # Added to the line above.
    reversal_with_A_odds: float = 0.7
    B_odds: float = -5.5
    A_odds: float = -7.2
    dynamics_odds: float = -6.8
    everything_odds: float = -9.2
    load_odds: float = -8.3
    outlier_odds: float = -8.9
    noise_odds: float = -10.1
    drift_odds: float = -7.0
    # The odds of a change fall over this many samples without one, and rise with each.
    calm_samples: float = 86.0
    change_lesson: float = 1.3
    # How far a change moves an actuator's gain, B, A and a reversed gain, relative to their size.
    gain_change: float = 2.1
    B_change: float = 1.2
    A_change: float = 1.6
    reversal_change: float = 0.46
    # A factor on the doubt that remains after fitting the gains to one sample.
    gain_doubt: float = 1.4
    # The squared error, in variances per state, from which changes are considered at all.
    mild_surprise: float = 2.0

    # Variances per tick, relative to B's square, of the three rates of drift; and A's share.
    slow_drift: float = 1e-5
    medium_drift: float = 8.4e-5
    fast_drift: float = 0.0072
    A_drift_share: float = 0.45
    # The most drift per tick, in noise variances. With more, a member could fit anything.
    max_drift: float = 30.0
    # Relative to the noise: a wandering load's variance per tick, its share at the faster rates,
    # what a set-point always has of it, and the step that it may begin with.
    load_drift: float = 0.036
    load_drift_share: float = 0.24
    still_load_drift: float = 0.001
    small_load: float = 0.032

    # The noise: samples that the first guess is worth, samples remembered, and samples over
    # which the states are taken to share one level. Distrust discounts a sample that the model's
    # own uncertainty explains.
    noise_guess_samples: float = 4.2
    noise_memory: float = 100.0
    noise_pooling: float = 10.0
    noise_distrust: float = 0.42
    # A level that rests on fewer samples than this falls more readily, by these log-odds.
    recent_noise_samples: float = 30.0
    recent_noise_odds: float = 5.0
    # Degrees of freedom of the errors' Student distribution, at first and at most.
    first_freedom: float = 2.0
    max_freedom: float = 33.0
    # No linear model is trusted beyond this share of the signals' size.
    linearity: float = 0.003
