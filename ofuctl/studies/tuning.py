"""Tuning `auto`: `python -m ofuctl.studies.tuning state|lag [--search PAIRS]`.

It prints each plant's figure, and what halving and doubling each tunable does. With `--search` it
first looks for better values, which are then rounded by hand. Seeds count from 100,000, so no
reported result is on a seed that was tuned on.
"""

import argparse
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from controller_service.numerics.workspace import Workspace
from ofuctl.studies.lag_objective import LagObjective
from ofuctl.studies.state_objective import StateObjective
from protocol.arrays import Array

Values = Mapping[str, float]

# A step of the search runs one in this many seeds, at values this far off in the logarithm.
_PARTS, _PERTURBATION = 16, 0.4
# The step per unit of slope, and the steepest slope believed: a run that diverges says little.
_RATE, _MAX_SLOPE = 0.3, 0.3


class Objective(Protocol):
    """A workspace of positive tunables, and a weight for each plant that they are tuned on."""

    tunables: type[Workspace]
    weights: dict[str, float]

    def figures(self, values: Values, seeds: slice) -> Array:
        """For each plant a positive figure, the lower the better, on that part of its seeds."""


OBJECTIVES: dict[str, Callable[[], Objective]] = {"state": StateObjective, "lag": LagObjective}


def score(objective: Objective, figures: Array) -> float:
    """The weighted mean of the figures' logarithms."""
    return float(np.average(np.log(figures), weights=list(objective.weights.values())))


def search(objective: Objective, start: Values, pairs: int) -> Values:
    """Simultaneous-perturbation descent in the values' logarithms, averaged over its later half.

    The perturbations are large, so it seeks a broad valley and not a sharp minimum.
    """
    rng, path = np.random.default_rng(0), [np.log(list(start.values()))]

    def named(point: Array) -> Values:
        return dict(zip(start, np.exp(point).tolist(), strict=True))

    for pair in range(pairs):
        signs, seeds = rng.choice([-1.0, 1.0], len(start)), slice(pair % _PARTS, None, _PARTS)
        ahead, behind = (
            score(objective, objective.figures(named(path[-1] + step * signs), seeds))
            for step in (_PERTURBATION, -_PERTURBATION)
        )
        slope = np.clip((ahead - behind) / (2 * _PERTURBATION), -_MAX_SLOPE, _MAX_SLOPE)
        path.append(path[-1] - _RATE * slope * signs)
    return named(np.mean(path[len(path) // 2 :], axis=0))


def sensitivity(objective: Objective, values: Values) -> list[str]:
    """Markdown rows: the change in the figures' weighted geometric mean, and in the worst hit."""
    usual, plants = objective.figures(values, slice(None)), list(objective.weights)
    rows = ["| tunable | value | halved | worst plant | doubled | worst plant |", "|---" * 6 + "|"]
    for name, value in values.items():
        rows.append(f"| {name} | {value:.2g} |")
        for factor in (0.5, 2):
            ratios = objective.figures({**values, name: factor * value}, slice(None)) / usual
            rows[-1] += f" {np.expm1(score(objective, ratios)):+.1%} |"
            rows[-1] += f" {plants[ratios.argmax()]} {ratios.max() - 1:+.0%} |"
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learner", nargs="?", choices=OBJECTIVES, default="state")
    parser.add_argument("--search", type=int, default=0, metavar="PAIRS", help="500 is enough")
    arguments = parser.parse_args()
    objective = OBJECTIVES[arguments.learner]()
    values: Values = objective.tunables._defaults
    if arguments.search > 0:
        values = search(objective, values, arguments.search)
    for plant, figure in zip(
        objective.weights, objective.figures(values, slice(None)), strict=True
    ):
        print(f"{plant}: {figure:.3g}", flush=True)
    print("", *sensitivity(objective, values), sep="\n")


if __name__ == "__main__":
    main()
