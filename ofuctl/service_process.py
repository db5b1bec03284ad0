"""`ofuctl serve` as a child process, for the demo, the benchmarks and the tests."""

import json
import subprocess
from collections.abc import Mapping
from typing import IO, Any, Self

from protocol.client import request
from protocol.errors import RunError
from protocol.messages import Message
from protocol.platform import first_line, start_child, stop_child

_STOP_S = 15.0


class ServiceProcess:
    """Starts a service with the given command-line arguments, and returns once it is ready."""

    def __init__(
        self,
        *arguments: object,
        bind: str = "tcp://127.0.0.1:0",
        stderr: IO[Any] | int | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        self.process = start_child(
            "ofuctl",
            *("serve", "--json", "--bind", bind, *arguments),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env=env,
        )
        assert self.process.stdout is not None
        try:
            if not (line := first_line(self.process)()):
                raise RunError(f"the controller did not start (exit status {self.process.wait()})")
            ready = json.loads(line)
        except BaseException:
            self.kill()
            raise
        finally:
            self.process.stdout.close()
        self.pid = self.process.pid
        self.endpoint: str = ready["endpoint"]
        self.telemetry: str = ready["telemetry"]
        self.metrics: str | None = ready["metrics"]

    def status(self, **keys: Any) -> Message:
        return request(self.endpoint, {"type": "status"}, timeout=_STOP_S, **keys)

    def stop(self) -> int:
        """End the service in good order, and return its exit status."""
        return stop_child(self.process, _STOP_S)

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
