"""What `ofuctl experiment NAME` runs: a built-in study, or the user's own file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ofuctl.results.tables import Table
from ofuctl.studies import auto_targets, claims
from ofuctl.studies.alarms import experiment as alarms
from ofuctl.studies.comparison import (
    best_of_each_family,
    compare,
    cost_table,
    write_runs,
)
from ofuctl.studies.figure import draw
from ofuctl.studies.jobs import Runner
from ofuctl.studies.limits import experiment as limits
from ofuctl.studies.rigs import experiment as rigs
from ofuctl.studies.study import BUNDLED, SeedChoice, Study, load_study
from ofuctl.studies.trust import experiment as trust
from protocol.errors import InputError
from protocol.validation import unknown_name

_STUDY_FILES = {name: BUNDLED / f"{name}.toml" for name in ("paper", "tuning")}
_PROGRAMS = {
    "claims": claims.run,
    "auto": auto_targets.run,
    "alarms": alarms.run,
    "trust": trust.run,
}
_PROGRAMS_WITH_A_FIGURE = {"rigs": rigs.run, "limits": limits.run}


@dataclass(frozen=True)
class Experiment:
    """`run` takes a runner and the results folder. `name` tells whose that folder is."""

    name: str
    run: Callable[[Runner, Path], list[Table]]


def find_experiment(name: str, choice: SeedChoice) -> Experiment:
    """Raises InputError for whatever is wrong with it, before anything runs."""
    if name in _PROGRAMS_WITH_A_FIGURE:
        return Experiment(name, partial(_PROGRAMS_WITH_A_FIGURE[name], choice))
    if name in _PROGRAMS:
        return Experiment(name, lambda runner, _: _PROGRAMS[name](runner, choice))
    path = _STUDY_FILES.get(name, Path(name))
    if not (path.suffix or path.is_file()):
        known = unknown_name("study", name, [*_STUDY_FILES, *_PROGRAMS, *_PROGRAMS_WITH_A_FIGURE])
        raise InputError(f"{known} (a study of your own is a TOML file)")
    study = load_study(path, choice)
    return Experiment(name if name in _STUDY_FILES else path.name, partial(_run_study, study))


def _run_study(study: Study, runner: Runner, folder: Path) -> list[Table]:
    outcomes = compare(study, runner)
    write_runs(folder / "runs.csv", study, outcomes)
    draw(folder / "figure.png", outcomes)
    tables = [cost_table(study, outcomes)]
    best = best_of_each_family(outcomes)
    if len(best) < len(outcomes):
        note = "Confirm a choice on other seeds: the lowest of many means flatters itself."
        rows = cost_table(study, best).rows
        tables.append(Table("best", "The lowest mean cost of each grid", rows, note))
    return tables
