"""The form of one state's equation, as a vector, and random steps from one form to another."""

import math

from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from protocol.arrays import Array

# The entries: the order p, the terms for each input, the smoothing time 1/ω in half octaves,
# whether the other states count, what came before the data, and then each input's dead time.
ORDER, TAPS, SMOOTHING, COUPLED, BEFORE, DELAYS = range(6)
# Before the data the plant was on the move, or at rest, or at rest under an unknown input.
MOVING, AT_REST, TAKEN_OVER = range(3)
# A starting model may have this many terms. The search leaves room for a fraction of dead time.
MAX_TERMS = 4
_SEARCHED_TERMS, _MAX_SMOOTHING = 3, 10
# A dead time is nudged by between 2⁻² and 2¹ blocks.
_FINEST_NUDGE, _NUDGE_OCTAVES = -2.0, 3.0


@kernel
def simplest(structure: Array) -> None:
    """One lag without dead time."""
    for place in range(len(structure)):
        structure[place] = 0.0
    structure[ORDER] = structure[TAPS] = structure[SMOOTHING] = 1.0


@kernel
def rescale(structure: Array, octaves: int) -> None:
    """Keep the same times in ticks, for blocks 2^octaves times as long."""
    structure[SMOOTHING] -= 2 * octaves
    for place in range(DELAYS, len(structure)):
        # Holding an input for a tick is itself half a tick of dead time.
        structure[place] = (structure[place] + 0.5) * 2.0**-octaves - 0.5


@kernel
def mutate(structure: Array, generator: Generator, couples: bool, longest_delay: int) -> None:
    """Change one thing at random. `bound` must follow."""
    m = len(structure) - DELAYS
    delay, step = DELAYS + draw(generator, m), 2 * draw(generator, 2) - 1
    kind = draw(generator, 8)
    if kind in (ORDER, TAPS):
        # More terms explain part of what looked like dead time.
        structure[kind] += step
        shorter = 2.0 * step * uniform(generator) ** 2
        for j in range(m):
            structure[DELAYS + j] -= shorter
    elif kind <= 3:
        structure[SMOOTHING] += step * (1 + draw(generator, 2))
    elif kind == 4 and couples and step > 0:
        structure[COUPLED] = 1.0 - structure[COUPLED]
    elif kind == 4:
        structure[BEFORE] = (structure[BEFORE] + 1 + draw(generator, 2)) % 3
    elif kind == 5:
        structure[delay] = draw(generator, longest_delay + 1)
    else:
        octave = _FINEST_NUDGE + _NUDGE_OCTAVES * abs(uniform(generator))
        structure[delay] += step * math.exp2(octave)


@kernel
def simplify(structure: Array, generator: Generator, couples: bool) -> None:
    """Leap to a low order with no more dead time, from which small steps could not get."""
    structure[ORDER], structure[TAPS] = 1 + draw(generator, 2), 1 + draw(generator, 2)
    structure[COUPLED] = draw(generator, 2) * couples
    structure[SMOOTHING] = draw(generator, _MAX_SMOOTHING - 2)
    for place in range(DELAYS, len(structure)):
        longest = int(max(structure[place], 0.0)) + _SEARCHED_TERMS
        structure[place] = draw(generator, 2) * draw(generator, longest)


@kernel
def bound(structure: Array, most_order: int, most_delay: int) -> None:
    structure[ORDER] = min(max(structure[ORDER], 1), most_order, _SEARCHED_TERMS)
    structure[TAPS] = min(max(structure[TAPS], 1), _SEARCHED_TERMS)
    structure[SMOOTHING] = min(max(structure[SMOOTHING], 0), _MAX_SMOOTHING)
    for place in range(DELAYS, len(structure)):
        structure[place] = min(max(structure[place], 0), most_delay)


@kernel
def draw(generator: Generator, count: int) -> int:
    """A whole number from 0 up to, but not including, `count`."""
    return int(0.5 * (uniform(generator) + 1.0) * count)
