"""The service's socket loop on a thread: open to inspection, and restarted in milliseconds."""

import threading

import zmq

from controller_service.service.checkpoints import Checkpoints
from controller_service.service.config import Config, Options
from controller_service.service.gateway import Gateway
from controller_service.service.log import Log
from controller_service.service.security import Security
from controller_service.service.server import Server
from controller_service.service.table import LoopTable
from controller_service.service.workers import Mailbox


class ServiceThread:
    def __init__(self, folder, keeps_state=False):
        self._context, self._file = zmq.Context(), (folder / "log").open("ab")
        self._gateway = Gateway(self._context, "tcp://127.0.0.1:0", Security(Options(), print))
        self.endpoint = self._gateway.endpoint
        mailbox, self._log = Mailbox(self._gateway.ring), Log(self._file.fileno())
        self._checkpoints = Checkpoints(folder / "state", self._log) if keeps_state else None
        self.table = LoopTable(Config(), mailbox, self._log, self._checkpoints, None)
        self._server = Server(self._gateway, self.table, mailbox, self._log)
        self._thread = threading.Thread(target=self._server.run, args=(lambda: iter(()), dict))
        self._thread.start()

    def close(self):
        self._server.stop()
        self._gateway.ring()
        self._thread.join()
        self.table.close(patience=30)
        if self._checkpoints:
            self._checkpoints.close(patience=30)
        self._gateway.close()
        self._context.destroy(linger=0)
        self._log.close()
        self._file.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()
