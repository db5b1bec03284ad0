"""What `auto` is doing, and the one function that changes it."""

from enum import IntEnum

from controller_service.numerics.kernels import kernel


class Phase(IntEnum):
    # No model, and no cause or no leave to test: the input stays where it is.
    HOLD = 0
    # No model: steps of the input, which grow until the reading follows.
    PROBE = 1
    # The law, within the authority that its model has earned.
    CONTROL = 2
    # The law has done worse than its model predicts: it is detuned, and the model is tested.
    RECOVER = 3


HOLD, PROBE, CONTROL, RECOVER = map(int, Phase)


@kernel
def next_phase(
    phase: int, has_law: bool, may_test: bool, needs_move: bool, failing: bool, mended: bool
) -> int:
    """`may_test` says that the input is ours and that its effect would be learned."""
    if not has_law:
        return PROBE if may_test and needs_move else HOLD
    if phase == RECOVER:
        return RECOVER if may_test and not mended else CONTROL
    return RECOVER if may_test and failing else CONTROL
