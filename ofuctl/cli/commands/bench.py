"""`ofuctl bench`: speed, each figure beside its target."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag
from protocol.errors import InputError, RunError

_QUICK_LENGTH = 0.03
_LONGEST = 100


def command(
    sections: Annotated[
        list[str] | None, typer.Argument(metavar="[SECTION]...", help="By default, all of them.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help=f"A rough look: --length {_QUICK_LENGTH}.")
    ] = False,
    length: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Multiply every duration by this.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path(
        "ofuctl-bench"
    ),
    as_json: JsonFlag = False,
) -> None:
    """Measure speed on this machine, in about five minutes.

    \b
    ticks       a tick of each method at four sizes, and what a user would write instead
    windows     a tick at windows from 20 to 20,000
    estimator   the estimator alone, against padasip
    budget      whether the search keeps its budget
    round-trip  through the service over tcp and ipc, against a bare echo
    rates       missed deadlines at rising rates
    processor   processor time per state with 64 loops, against the echo
    loops       missed deadlines with 32 to 250 loops
    endurance   20 s at 1 kHz, against the echo
    neighbours  a loop at 1 kHz while an operator changes another
    memory      per loop, and its growth
    demo        the demo's plant at 1 kHz
    startup     start-up time

    Run it with nothing else running. A missed target is shown, and the exit status is still 0.
    """
    from controller_service import warm_up
    from ofuctl.bench.suite import choose_sections, run_sections
    from ofuctl.results import terminal
    from ofuctl.results.tables import claim_folder

    if quick and length is not None:
        raise InputError("give either --quick or --length")
    if length is None:
        length = _QUICK_LENGTH if quick else 1.0
    if not 0 < length <= _LONGEST:
        raise InputError(f"--length must be above 0 and at most {_LONGEST}")
    names = choose_sections(sections or [])
    claim_folder(out, "bench")
    try:
        with terminal.stoppable():
            warm_up()
            tables = run_sections(names, length, lambda text: print(text, file=sys.stderr))
    except KeyboardInterrupt:
        raise RunError("interrupted") from None
    terminal.publish(tables, out, as_json)
