"""The panel's server, on a thread or as the real command."""

import json
import subprocess
import threading
from contextlib import contextmanager

from ofuctl.watch.server import PageServer
from tests.support.processes import OFUCTL


@contextmanager
def serving(board, desk=None):
    with PageServer(board, "here", 0, desk) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def watching(endpoint, *options):
    """The process, with the address that it printed in `.url`."""
    command = [*OFUCTL, "watch", "--connect", endpoint, "--port", "0", "--json", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
        try:
            watch.url = json.loads(watch.stdout.readline())["url"]
            yield watch
        finally:
            watch.terminate()
    assert watch.returncode == 0
