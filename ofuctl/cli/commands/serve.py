"""`ofuctl serve`"""

import os
from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag
from protocol.platform import on_stop


def _option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def command(
    config: Annotated[
        Path | None, typer.Argument(help="A TOML file of options and per-plant settings.")
    ] = None,
    bind: Annotated[
        str | None, _option("ENDPOINT", "Where to listen.  [default: tcp://127.0.0.1:5555]")
    ] = None,
    record: Annotated[Path | None, _option("DIR", "Record every loop into this folder.")] = None,
    record_total_mb: Annotated[
        float | None, _option("MB", "Delete the oldest recordings to keep them all below this.")
    ] = None,
    state: Annotated[Path | None, _option("DIR", "Keep checkpoints in this folder.")] = None,
    telemetry: Annotated[
        str | None, _option("ENDPOINT", "Where to publish; by default a free port beside --bind.")
    ] = None,
    metrics: Annotated[str | None, _option("[HOST:]PORT", "Serve Prometheus metrics.")] = None,
    key: Annotated[Path | None, _option("FILE", "Encrypt with this NAME.key_secret.")] = None,
    allow: Annotated[Path | None, _option("DIR", "Admit the clients whose *.key is here.")] = None,
    operators: Annotated[
        Path | None, _option("DIR", "Let only the clients whose *.key is here set, stop and reset.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback without keys.")
    ] = False,
    priority: Annotated[int | None, _option("1-99", "Run under SCHED_FIFO.")] = None,
    cpu: Annotated[list[int] | None, _option("N", "Pin to this core; may be repeated.")] = None,
    lock_memory: Annotated[
        bool, typer.Option("--lock-memory", help="Keep the process out of swap.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller service until it is interrupted."""
    # Until the service is ready there is nothing to save, and the compiler cannot be unwound.
    on_stop(lambda *_: os._exit(0))

    from controller_service.service.config import Config
    from controller_service.service.lean_numba import import_numba

    overrides = {
        "bind": bind,
        "record": record,
        "record_total_mb": record_total_mb,
        "state": state,
        "telemetry": telemetry,
        "metrics": metrics,
        "key": key,
        "allow": allow,
        "operators": operators,
        "insecure": insecure or None,
        "priority": priority,
        "cpus": cpu or None,
        "lock_memory": lock_memory or None,
    }
    loaded = Config.load(config, overrides)
    import_numba()

    from controller_service.service.run import serve

    serve(loaded, as_json)
