"""What every section of the benchmark is given, and what it hands back."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ofuctl.bench.wire import BareRig, Rig, echo_server
from ofuctl.results.tables import Row, Table
from ofuctl.service_process import ServiceProcess

TCP = "tcp://127.0.0.1:0"


@dataclass
class Section:
    """`length` multiplies every duration. What is started here ends with the section."""

    length: float
    stack: ExitStack
    scratch: Path
    tables: list[Table] = field(default_factory=list)
    targets: list[Row] = field(default_factory=list)

    def service(self, *arguments: object, bind: str = TCP) -> ServiceProcess:
        process = ServiceProcess(*arguments, bind=bind, stderr=subprocess.DEVNULL)
        return self.stack.enter_context(process)

    def echo(self, bind: str = TCP) -> str:
        return self.stack.enter_context(echo_server(bind)).endpoint

    def rig(self, endpoint: str, kind: Any = BareRig, **settings: Any) -> Rig:
        rig = kind(endpoint, **settings)
        self.stack.callback(rig.close)
        return rig


@contextmanager
def open_section(length: float) -> Iterator[Section]:
    with TemporaryDirectory(prefix="ofuctl-") as scratch, ExitStack() as stack:
        yield Section(length, stack, Path(scratch))
