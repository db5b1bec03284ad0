"""A message that the broker sends for us if this process dies, stops or is cut off."""

import logging
import threading
from contextlib import closing

from ofuctl.bridge.kinds.mqtt_broker import Broker, BrokerAddress
from protocol.runner.plant import PlantFault

_LOG = logging.getLogger("ofuctl.bridge")
_GLANCE_S, _RETRY_S, _WITHDRAW_S = 0.5, 2.0, 0.5


class Will:
    """Kept with the broker in the background, until it is withdrawn.

    It has a session of its own: a session holds just one will, and must state it on connecting,
    when the bridge may be only watching.
    """

    def __init__(self, address: BrokerAddress, topic: str, payload: str, patience: float) -> None:
        self._address, self._message, self._patience = address, (topic, payload), patience
        self._withdrawn = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="will", daemon=True)
        self._thread.start()

    def withdraw(self) -> None:
        self._withdrawn.set()
        self._thread.join(self._patience)

    def _keep(self) -> None:
        told = False
        while not self._withdrawn.is_set():
            try:
                with closing(Broker(self._address, (), self._patience, self._message)) as session:
                    told = False
                    while not self._withdrawn.wait(_GLANCE_S):
                        session.require_answer(0)
                    # A broker that cannot be reached may not have had u_safe, so the will stands.
                    session.start_round_trip()
                    session.require_answer(_WITHDRAW_S)
            except PlantFault as fault:
                if not (told or self._withdrawn.is_set()):
                    _LOG.warning("no last will for %s just now: %s", self._message[0], fault)
                told = True
                self._withdrawn.wait(_RETRY_S)
