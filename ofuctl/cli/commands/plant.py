"""`ofuctl plant`: the simulator."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json, print_table, printable
from protocol.errors import InputError, RunError
from protocol.messages import DEFAULT_ENDPOINT


def _option(
    metavar: str, text: str, *names: str, low: int | None = None
) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text, min=low)


def command(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help="A built-in name, a TOML file, an FMU file, gym:ID or module:Class.",
        ),
    ] = None,
    connect: Connect = DEFAULT_ENDPOINT,
    rate: Annotated[float | None, _option("HZ", "Ticks a second; by default 1/dt.")] = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Wait for every reply, so that a seed repeats.")
    ] = False,
    ticks: Annotated[int | None, _option("N", "Ticks to run; 0 runs until stopped.", low=0)] = None,
    seed: Annotated[int, _option("N", "Seeds the noise, the faults and the search.", low=0)] = 0,
    name: Annotated[str | None, _option("TEXT", "The plant's name at the controller.")] = None,
    method: Annotated[str | None, _option("NAME", "auto, r-ofu or sw-ofu.")] = None,
    assignments: Annotated[
        list[str] | None, _option("KEY=VALUE", "Change the scenario: plant.noise=0.2.", "--set")
    ] = None,
    fault: Annotated[list[str] | None, _option("KEY=VALUE", "Inject a fault: loss=0.05.")] = None,
    max_miss_rate: Annotated[
        float | None, _option("SHARE", "Exit 1 if more of the ticks are missed; 1% is 0.01.")
    ] = None,
    max_p99_us: Annotated[
        float | None, _option("US", "Exit 1 if the round trip's p99 is longer, in µs.")
    ] = None,
    max_cost: Annotated[
        float | None, _option("COST", "Exit 1 if the total cost is higher.")
    ] = None,
    max_cost_ratio: Annotated[
        float | None, _option("RATIO", "Exit 1 if cost over the all-knowing LQR's is higher.")
    ] = None,
    wait: Annotated[float, _option("SECONDS", "How long to wait for a controller.", low=0)] = 60,
    ride_through: Annotated[
        float | None, _option("SECONDS", "Time on the last law. Default: 10, or 5 dt.", low=0)
    ] = None,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    list_names: Annotated[
        bool, typer.Option("--list", help="List the built-in scenarios.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a simulated plant against a controller."""
    from plant_sim.overrides import parse_overrides
    from plant_sim.scenario import load_scenario
    from plant_sim.trial import Limits, run_trial
    from protocol.runner.notices import Notices

    if list_names:
        _print_scenarios(as_json)
        return
    if scenario is None:
        raise InputError("name a scenario; `ofuctl plant --list` shows the built-in ones")
    changes = [*(assignments or ()), *(f"faults.{entry}" for entry in fault or ())]
    if method is not None:
        changes.append(f"controller.method={method}")
    # What a user's plant prints must not mix with the results.
    with redirect_stdout(sys.stderr), Notices() as notices:
        loaded = load_scenario(scenario, **parse_overrides(changes))
        trial = run_trial(
            loaded,
            seed=seed,
            ticks=loaded.length if ticks is None else ticks or None,
            rate=rate,
            lockstep=lockstep,
            limits=Limits(max_miss_rate, max_p99_us, max_cost, max_cost_ratio),
            name=loaded.name if name is None else name,
            wait=wait,
            announce=notices.say,
            endpoint=connect,
            ride_through=ride_through,
            server_key=server_key,
            client_key=client_key,
        )
    if as_json:
        print_json(trial.as_dict())
    elif trial.run.ticks:
        print_table(("scenario", trial.scenario), trial.rows())
    if failures := [trial.run.error] if trial.run.error else trial.violations:
        raise RunError(printable("; ".join(failures)))


def _print_scenarios(as_json: bool) -> None:
    from plant_sim.builtin import builtin_descriptions

    descriptions = builtin_descriptions()
    if as_json:
        print_json(descriptions)
    else:
        print_table(("scenario", "plant"), descriptions.items())
