"""A python-control or SciPy state-space object as the `system` of a linear plant."""

from pathlib import Path
from typing import Any

import numpy as np

from protocol.errors import InputError
from protocol.importing import import_object
from protocol.state_space import discrete_matrices


def is_state_space(candidate: Any) -> bool:
    return not isinstance(candidate, type) and all(hasattr(candidate, part) for part in "ABCD")


def with_matrices(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The scenario's table with plain matrices in the place of `plant.system`."""
    plant = dict(table["plant"])
    system = plant.pop("system")
    if isinstance(system, str):
        system = import_object(system, folder)
    if not is_state_space(system):
        raise InputError("plant.system must be a state-space object, or name one as module:name")
    if clash := sorted(plant.keys() & {"A", "B", "C", "continuous"}):
        raise InputError(f"plant.system already gives {', '.join(clash)}")
    if np.any(system.D):
        raise InputError("plant.system must have D = 0, since the state is read before u is chosen")
    own_dt = getattr(system, "dt", True)
    if own_dt and own_dt is not True:
        table = {"dt": own_dt} | table
        try:
            discrete_matrices("plant.system", system, table["dt"])
        except (ValueError, TypeError) as error:
            raise InputError(str(error)) from None
    matrices = {part: np.asarray(getattr(system, part)).tolist() for part in "ABC"}
    return table | {"plant": plant | matrices | {"continuous": not own_dt}}
