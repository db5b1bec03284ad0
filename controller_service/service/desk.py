"""Carrying out what operators ask: set, stop and reset."""

from functools import partial
from typing import Any

from controller_service.service.amendment import Amendment, Situation, amend, wishes_of
from controller_service.service.courtesy import with_pauses
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.orders import Orders
from controller_service.service.plant_files import PlantFiles
from controller_service.service.table import MOST_PLANTS, LoopTable
from controller_service.service.workers import Mailbox, Then, Worker
from protocol.errors import InputError, LimitError, SettingsError
from protocol.messages import Message, WireError, plant_name
from protocol.platform import monotonic
from protocol.trips import Trip

# Behind more replies than this, a stuck disk would keep an operator waiting too long.
_WAITING_FOR_DISK = 2
# A change takes some 15 ms of Python, or ten times that with pauses for a fast loop's sake.
_FAST_S, _PATIENT_S = 0.01, 0.5
_AWAY = "the rig is not connected, and will be told when it is"
_SILENT = "the rig is silent, and has not been told yet"


class Desk:
    """Used by the tick thread. Whatever is slow runs on the loop's own thread, or the desk's."""

    def __init__(self, table: LoopTable, mailbox: Mailbox, log: Log, trusts_rigs: bool) -> None:
        self._table, self._log, self._trusts_rigs = table, log, trusts_rigs
        self._worker, self._disk = Worker(mailbox), Worker(mailbox)

    def set(self, message: Message, source: str, answer: Then) -> None:
        plant = plant_name(message.get("plant"), "bad_message")
        try:
            wishes = wishes_of(message)
        except InputError as error:
            raise _refusal(error) from None
        then = partial(self._confirm, plant, self._table.book.files, answer)
        self._table.turns.take(plant, partial(self._begin, plant, wishes, source), then)

    def stop(self, message: Message, source: str, answer: Then) -> None:
        """It waits for nothing: the trip is latched before this returns."""
        table, plant = self._table, plant_name(message.get("plant"), "bad_message")
        table.check_known(plant)
        was_tripped = table.trip_of(plant) is not None
        if not was_tripped:
            table.set_trip(plant, Trip("stop"))
        loop = table.by_plant.get(plant)
        table.journal.note(plant, source, {"stop": True}, loop, was_tripped=was_tripped)
        reply = {"type": "stop", "plant": plant, "was_tripped": was_tripped}
        self._confirm(plant, table.latches.files, answer, reply | {"warnings": _unheard(loop)})

    def reset(self, message: Message, source: str, answer: Then) -> None:
        table, plant = self._table, plant_name(message.get("plant"), "bad_message")
        was_tripped = table.reset(plant)
        loop, orders = table.by_plant.get(plant), table.book.of(plant)
        table.journal.note(plant, source, {"reset": True}, loop, was_tripped=was_tripped)
        reply = {"type": "reset", "plant": plant, "was_tripped": was_tripped}
        answer(reply | ({"operator": orders.summary()} if orders.stand else {}))

    def hear_copy(self, loop: Loop, copy: Any) -> None:
        """A state has the rig's copy of its orders. If they are lost here, they come back first."""
        if type(copy) is not dict:
            return
        loop.rig_holds = str(copy.get("revision", ""))
        if self._trusts_rigs and loop.sequencer.newest is None and "settings" in copy:
            self._table.schedule.when_idle(loop, partial(self._compare, loop, copy))

    def close(self) -> None:
        self._worker.stop()
        self._disk.stop()

    def _compare(self, loop: Loop, copy: Message) -> None:
        orders = loop.orders
        if loop.retired:
            return
        if not orders.revision and len(self._table.book.by_plant) < MOST_PLANTS:
            job, then = partial(self._take_back, loop, copy), partial(self._taken_back, loop)
            self._table.schedule.offload(loop, job, then)
        elif orders.progress and loop.rig_holds == orders.revision:
            # After a crash, the rig knows better than the last file how far the profile had come.
            time = copy.get("profile_time")
            if type(time) is float and orders.progress.time < time < 1e15:
                orders.progress.time = time

    def _begin(self, plant: str, wishes: Message, source: str, done: Then) -> None:
        table = self._table
        loop = table.by_plant.get(plant)
        commit = partial(self._commit, plant, loop, source, done)
        if loop is not None and loop.worker.unfinished:
            table.schedule.when_idle(loop, lambda: self._retry(plant, wishes, source, done))
        elif loop is not None:
            job = partial(self._apply, loop, wishes)
            if self._would_hinder(loop):
                job = partial(with_pauses, job)
            table.schedule.offload(loop, job, commit)
        else:
            table.check_known(plant)
            if "forget" in wishes:
                raise WireError("unknown_loop", "a plant can forget only while it is connected")
            now = Situation(table.book.of(plant), table.departed.get(plant))
            self._worker.submit(partial(amend, wishes, now), commit)

    def _would_hinder(self, loop: Loop) -> bool:
        """Whether there is a fast loop to spare, and `loop` itself can better afford to wait."""
        fastest = min(other.patience for other in self._table.by_id.values())
        return fastest < _FAST_S and loop.patience >= _PATIENT_S

    def _retry(self, plant: str, wishes: Message, source: str, done: Then) -> None:
        try:
            self._begin(plant, wishes, source, done)
        except WireError as error:
            done(error.with_traceback(None))

    def _apply(self, loop: Loop, wishes: Message) -> Amendment:
        """On the loop's own thread, while its states wait."""
        amendment = amend(
            wishes, Situation(loop.orders, loop.leeway, loop.settings, *loop.latest())
        )
        assert amendment.settings is not None
        if "settings" in wishes:
            loop.controller.retune(amendment.settings)
        if "forget" in wishes:
            loop.forget()
        amendment.orders.impose(loop.controller)
        if wishes.keys() & {"forget", "freeze"}:
            # After a crash it must be this model that goes on, and no earlier one.
            self._table.save(loop)
            if amendment.orders.frozen and loop.controller.learned is None:
                amendment.warnings.append("it is frozen with no model, so it cannot control")
        return amendment

    def _commit(self, plant: str, loop: Loop | None, source: str, done: Then, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            done(_refusal(outcome))
            return
        text = self._enter(plant, loop, source, outcome)
        warnings = outcome.warnings + _unheard(loop)
        if self._table.trip_of(plant) is not None:
            warnings.append("the loop is tripped, so u_safe holds until a reset")
        has_copy = self._trusts_rigs and not (loop and loop.ticks and loop.rig_holds is None)
        if outcome.orders.stand and not (self._table.book.files.are_kept or has_copy):
            warnings.append("the controller runs without --state, so its restart would end this")
        summary = outcome.orders.summary()
        done(
            {"type": "set", "plant": plant, "done": text, "operator": summary, "warnings": warnings}
        )

    def _enter(self, plant: str, loop: Loop | None, source: str, amendment: Amendment) -> str:
        if loop is not None:
            loop.obey(amendment.orders)
        if loop is None or not loop.transient:
            self._table.book.keep(plant, amendment.orders)
        return self._table.journal.note(plant, source, amendment.do, loop, amendment.settings)

    @staticmethod
    def _take_back(loop: Loop, copy: Message) -> Amendment:
        warnings: list[str] = []
        orders, settings = Orders.read(copy).fitted(loop.leeway, warnings.append)
        if orders.settings:
            loop.controller.retune(settings)
        orders.impose(loop.controller)
        stored = orders.as_dict() | {"freeze": orders.frozen}
        keys = ("settings", "x_ref", "profile", "manual", "freeze")
        return Amendment(orders, settings, {k: stored[k] for k in keys if stored.get(k)}, warnings)

    def _taken_back(self, loop: Loop, outcome: Any) -> None:
        if isinstance(outcome, Exception):
            self._log.warning("problem", plant=loop.plant, message=f"the rig's copy: {outcome}")
        elif outcome.do and not loop.retired:
            loop.remarks += outcome.warnings
            self._enter(loop.plant, loop, "the rig's copy from before a restart", outcome)

    def _confirm(self, plant: str, files: PlantFiles, answer: Then, reply: Any) -> None:
        """Answer once it is on the disk, so that an operator who has a reply can rely on it."""

        def finish(written: Any) -> None:
            if written is not True:
                reply["warnings"].append("it is not saved yet, so a restart could lose it")
            answer(reply)

        if isinstance(reply, Exception) or not files.is_writing(plant):
            answer(reply)
        elif self._disk.unfinished > _WAITING_FOR_DISK:
            finish(False)
        else:
            self._disk.submit(partial(files.wait_for, plant), finish)


def _unheard(loop: Loop | None) -> list[str]:
    if loop is None or loop.retired:
        return [_AWAY]
    return [_SILENT] if loop.liveness.is_silent(monotonic()) else []


def _refusal(error: Exception) -> Exception:
    if isinstance(error, WireError) or not isinstance(error, InputError):
        return error
    wrong = "bad_settings" if isinstance(error, SettingsError) else "bad_message"
    return WireError("over_limit" if isinstance(error, LimitError) else wrong, str(error)[:1000])
