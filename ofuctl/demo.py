"""Internal: `ofuctl demo`, which runs the real commands as child processes and reports on them."""

import json
import os
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ofuctl.output_file import choose_output
from ofuctl.recordings.reader import Recording
from ofuctl.report.page import write_report
from ofuctl.service_process import ServiceProcess
from protocol.errors import InputError, RunError
from protocol.platform import ask_to_stop, first_line, start_child, stop_child

SCENARIO = "switching"
_STOP_SECONDS = 10.0

Announce = Callable[[str], object]


def run_demo(
    out: Path, rate: float, ticks: int, seed: int, watch: bool, announce: Announce
) -> dict[str, Any]:
    """The plant's results, with the paths of the recording and the report.

    Ctrl-C ends the run early, and what ran is still reported. No child outlives the call.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}; choose --out") from None
    earlier = set(out.glob("*.mcap"))
    with ExitStack() as stack:
        log = stack.enter_context(_relayed_log(announce))
        service = stack.enter_context(ServiceProcess("--record", out.absolute(), stderr=log))
        announce(f"Controller at {service.endpoint}")
        if watch:
            viewer = stack.enter_context(
                _child("watch", "--connect", service.endpoint, stderr=subprocess.DEVNULL)
            )
            announce(f"Live page at {_result(viewer, first_line(viewer)(), 'live page')['url']}")
        announce(f"Running the {SCENARIO} system at {rate:g} Hz for {ticks / rate:.3g} s")
        result = _run_plant(service.endpoint, rate, ticks, seed)
    recordings = set(out.glob(f"{SCENARIO}-*.mcap")) - earlier
    if result["error"] or not recordings:
        raise RunError(result["error"] or "no tick was recorded")
    recording = max(recordings)
    report = choose_output(recording, None, ".html", force=False)
    write_report(Recording(recording), report)
    return result | {"recording": str(recording), "report": str(report)}


def _run_plant(endpoint: str, rate: float, ticks: int, seed: int) -> dict[str, Any]:
    options = ("--connect", endpoint, "--rate", rate, "--ticks", ticks, "--seed", seed)
    # Set apart, it hears of Ctrl-C once, from us, and can still print its results.
    with _child("plant", SCENARIO, *options, apart=True) as plant:
        line = first_line(plant)
        try:
            return _result(plant, line(), "plant")
        except KeyboardInterrupt:
            ask_to_stop(plant)
            with suppress(RunError):
                if (result := _result(plant, line(), "plant"))["ticks"]:
                    return result
            raise


@contextmanager
def _child(*arguments: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    with start_child("ofuctl", *arguments, "--json", **pipes, **options) as child:
        try:
            yield child
        finally:
            stop_child(child, _STOP_SECONDS)


def _result(child: subprocess.Popen[bytes], line: bytes, name: str) -> dict[str, Any]:
    if not line:
        raise RunError(f"the {name} failed (exit status {child.wait()})")
    return json.loads(line)


@contextmanager
def _relayed_log(announce: Announce) -> Iterator[int]:
    """A descriptor for the controller's log, of which only what a newcomer needs is passed on."""
    reading, writing = os.pipe()

    def relay() -> None:
        with open(reading, encoding="utf-8", errors="replace") as lines:
            for line in lines:
                if not line.startswith("{"):
                    announce(line.rstrip())
                elif (entry := json.loads(line))["event"] in ("compiling", "problem"):
                    announce(entry["message"])

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield writing
    finally:
        os.close(writing)
        thread.join(_STOP_SECONDS)
