"""The slow parts of a hello: its settings, and a loop that has what was learned before."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from controller_service.controller import Controller
from controller_service.recording import Recorder
from controller_service.service.checkpoints import Checkpoints
from controller_service.service.config import Config
from controller_service.service.latches import Latches
from controller_service.service.leeway import Leeway
from controller_service.service.log import Log
from controller_service.service.loop import Loop, expected_tick_s
from controller_service.service.orders import Orders
from controller_service.service.workers import Mailbox, Worker
from controller_service.snapshots import Snapshot
from protocol.errors import InputError
from protocol.messages import Message
from protocol.settings import Settings

# No search is given longer than this, whatever the loop's period.
_LONGEST_TICK_S = 2.0


@dataclass
class LoopBuilder:
    """It runs in the background. What the rig should be told is added to `remarks`."""

    _config: Config
    _mailbox: Mailbox
    _log: Log
    _latches: Latches
    _checkpoints: Checkpoints | None
    _recorder: Recorder | None

    def leeway(self, plant: str, values: Message, remarks: list[str]) -> Leeway:
        """The settings of a hello under the service's file, and how far they may be changed."""
        if doubt := self._config.doubt_name(plant):
            self._log.warning("plant_not_listed", plant=plant, reason=doubt)
            remarks.append(doubt)
        settings = self._config.settings_for(plant, values, partial(self._warn, plant, remarks))
        if min(expected_tick_s(settings), settings.budget or math.inf) > _LONGEST_TICK_S:
            settings = Settings.parse(settings.as_dict() | {"budget": _LONGEST_TICK_S})
        return Leeway(settings, values, self._config.own(plant))

    def build(
        self,
        plant: str,
        session: Any,
        leeway: Leeway,
        orders: Orders,
        snapshot: Snapshot | None,
        remarks: list[str],
    ) -> Loop:
        """A loop that has resumed if it can, under its orders, with its recording begun."""
        orders, settings = orders.fitted(
            leeway, partial(self._warn, plant, remarks, event="problem")
        )
        controller, resumed = Controller(settings), False

        def start_afresh(reason: str) -> None:
            self._warn(plant, remarks, f"learning starts afresh: {reason}")

        if snapshot is not None:
            try:
                controller.resume(snapshot)
                resumed = True
            except InputError as error:
                start_afresh(str(error))
        if not resumed and self._checkpoints is not None:
            resumed = self._checkpoints.recall(plant, controller.resume, start_afresh)
        orders.impose(controller)
        worker = Worker(self._mailbox)
        loop = Loop(plant, session, controller, leeway, worker, self._log, self._latches)
        loop.resumed = resumed
        loop.obey(orders)
        if self._recorder is not None and not loop.transient:
            loop.track = self._recorder.open(plant, controller, resumed)
        return loop

    def _warn(
        self, plant: str, remarks: list[str], reason: str, event: str = "model_not_used"
    ) -> None:
        if reason not in remarks:
            self._log.warning(event, plant=plant, reason=reason)
            remarks.append(reason)
