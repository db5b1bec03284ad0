"""Every tuned number of the planner. Units are scaled: 1 is an error that matters."""

from controller_service.numerics.workspace import Workspace


class PlanTunables(Workspace):
    # μ₀, scales, and μ_σ, deviations of the noise: the margin inside a limit. More is safer, and
    # holds a set-point at the limit farther from it.
    margin: float = 0.03
    noise_margin: float = 1.0
    # ρ₀, a share, and ρ_σ, deviations of the inputs' effect: how much larger than predicted a move
    # may be. More nears a limit more slowly, and forgives a worse model.
    least_doubt: float = 0.4
    doubt_margin: float = 2.0
    # κ, a share of the horizon: after this, feedback has had time to correct ρ₀. More is safer
    # behind a long dead time, and holds a ramp back before a limit.
    correcting: float = 0.25
    # γ, a share of the horizon: the time over which the margin closes in. More shakes the actuator
    # less at a limit, and lets the state lie nearer to it.
    closing: float = 0.06
    # w, per scale of error: the price of a squared scale beyond a limit, for a step. More gives way
    # less, and comes back harder.
    firmness: float = 1e3
    # w_u, a factor: the same for the input's own limits, which cannot give way.
    input_firmness: float = 1e3
    # τ, a share of the horizon: where the last knot lies. More plans a longer manoeuvre, coarsely.
    last_knot: float = 0.7
