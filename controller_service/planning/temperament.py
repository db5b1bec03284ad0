"""How boldly `auto` acts on what it does not know. All in scaled units, and tuned once."""

from controller_service.numerics.workspace import Workspace


class Temperament(Workspace):
    # The confidence set's radius in standard deviations, and the share of it that is allowed
    # in the directions that do not involve B.
    optimism: float = 0.5
    A_optimism: float = 0.32
    # Ticks of noise that the search weighs against the present error.
    noise_ticks: float = 62.0
    # The future is discounted by the model's variance: in all directions, and along the state.
    impatience: float = 0.5
    state_impatience: float = 1.5
    # The largest gain at the start, how fast that cap lifts, and the variance of A that ends it.
    gain_cap: float = 0.79
    gain_cap_power: float = 0.98
    known_A: float = 0.0005
    # The weight of the model's variance in the choice of input, its power of n/2, and its weight
    # in the choice of the steady input.
    caution: float = 0.11
    caution_per_state: float = 0.8
    steady_caution: float = 0.31
    # A probe's size relative to the error, its power of n/2, and B's relative variance that
    # halves it.
    probing: float = 0.38
    probing_per_state: float = 0.5
    probing_doubt: float = 0.31
    # How much noise counts as error, where the error levels off, and how a strong B shrinks it.
    probing_noise: float = 0.76
    probing_ceiling: float = 3.2
    probing_restraint: float = 0.95
    # In choosing a probe's side: the weights of a small input, and of what it teaches.
    thrift: float = 1.0
    curiosity: float = 6.0
