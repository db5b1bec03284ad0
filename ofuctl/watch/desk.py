"""Internal: the panel's requests to the controller: an operator's commands, and the status."""

import secrets
import threading
import time
from typing import Annotated, Any, Literal

from pydantic import Field, StrictFloat

from ofuctl.watch.board import Board
from protocol.errors import InputError, RunError
from protocol.messages import COMPILING, Message
from protocol.operator import Operator
from protocol.platform import monotonic
from protocol.validation import Schema, validate

_STATUS_SECONDS = 2.0
# A command that was held up for longer was meant for a plant that may since have moved on.
FRESH_SECONDS = 10.0

Numbers = list[Annotated[StrictFloat, Field(allow_inf_nan=False)]]


class _Command(Schema):
    """`manual` without values holds the present input. `stamp` is that of the last state seen."""

    plant: str
    do: Literal["x_ref", "release", "manual", "auto", "freeze", "learn", "forget", "stop", "reset"]
    values: Numbers | None = None
    stamp: StrictFloat | None = None


class Desk:
    """With `operate` it has a `token`, which a command must come with."""

    def __init__(self, operator: Operator, board: Board, operate: bool) -> None:
        self.token = secrets.token_urlsafe(24) if operate else None
        self._operator, self._board = operator, board
        self._viewed = threading.Event()
        threading.Thread(target=self._follow_status, name="status", daemon=True).start()

    def stamp(self) -> float:
        """Somebody is looking at the panel. Returns what their next command should quote."""
        self._viewed.set()
        return monotonic()

    def carry_out(self, given: Any) -> Message:
        """The controller's reply. Raises InputError if refused, RunError if it does not answer."""
        if not isinstance(given, dict):
            raise InputError("a command is a JSON object with a plant and what to do")
        command = validate(_Command, given, "", InputError)
        plant, do, values = command.plant, command.do, command.values
        if do == "stop":
            return self._operator.stop(plant)
        if command.stamp is not None and not 0 <= monotonic() - command.stamp < FRESH_SECONDS:
            raise InputError("the page was out of date; look at it again, and repeat the command")
        if do != "manual" and (values is not None) != (do == "x_ref"):
            raise InputError(f"{do} {'needs' if values is None else 'takes no'} values")
        if do == "reset":
            return self._operator.reset(plant)
        order: dict[str, Any] = {do: True if values is None else values}
        return self._operator.set(plant, **order)

    def _follow_status(self) -> None:
        """Only a status says what has been learned. It has a cost, so it waits for a viewer."""
        while self._viewed.wait():
            self._viewed.clear()
            try:
                self._board.take(self._operator.status())
                self._board.compiling = False
            except (RunError, InputError) as error:
                self._board.compiling = COMPILING in str(error)
            time.sleep(_STATUS_SECONDS)
