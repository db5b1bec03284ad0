"""`ofuctl experiment`: control-quality studies."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag
from protocol.errors import InputError, RunError


def command(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="rigs, trust, limits, alarms, paper, claims, auto, tuning or FILE.toml.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the results.  [default: ofuctl-STUDY]")
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(min=1, max=100_000, metavar="N", help="Seeds, in place of the study's own."),
    ] = None,
    first_seed: Annotated[
        int | None, typer.Option(min=0, max=2**63, metavar="N", help="Where the seeds start.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes.  [default: one per core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare controllers on simulated plants.

    \b
    rigs       auto against a PID and an LQG that know the plant, on simulated lab rigs
    trust      how far auto strays at first, its stability margin, and what it learns in shadow
    limits     auto against an MPC that knows the plant: soft limits, profiles, loads, relays
    alarms     how soon the alarms catch a broken sensor or heater, and how often they are false
    paper      the paper's three systems, with every method and baseline
    claims     each claim of the paper, put to the test
    auto       the targets of the method auto, and what each of its parts contributes
    tuning     the search behind the baselines' settings
    FILE.toml  your own plants, methods and grids of settings

    Finished runs are kept in the results folder, so an interrupted study carries on when the
    same command is given again.
    """
    from controller_service import warm_up
    from ofuctl.results import terminal
    from ofuctl.results.tables import claim_folder
    from ofuctl.studies.experiments import find_experiment
    from ofuctl.studies.jobs import open_runner
    from ofuctl.studies.study import SeedChoice

    if jobs and scheduler:
        raise InputError("--jobs is for this machine; a Dask cluster has its own workers")
    experiment = find_experiment(study, SeedChoice(seeds, first_seed))
    folder = out or Path(f"ofuctl-{Path(experiment.name).stem}")
    claim_folder(folder, f"experiment {experiment.name}")
    try:
        with (
            terminal.stoppable(),
            open_runner(folder, jobs, scheduler, terminal.progress) as runner,
        ):
            warm_up()
            tables = experiment.run(runner, folder)
    except KeyboardInterrupt:
        raise RunError(
            f"interrupted; the finished runs are kept in {folder}, and the same command carries on"
        ) from None
    print(f"{runner.computed:,} runs computed, {runner.reused:,} reused", file=sys.stderr)
    terminal.publish(tables, folder, as_json)
