"""Bench instruments that speak SCPI, through PyVISA."""

import math
import re
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ofuctl.bridge.connection import Connection, Disconnected, Part, Reading, unknown
from ofuctl.bridge.kinds.scpi_session import OPEN_S, Session
from ofuctl.bridge.kinds.signals import DecimalTable, Output, Scaled, check_template
from protocol.arrays import Array
from protocol.runner.plant import PlantFault

_CONFIRM_S = 1.0
_MOST_ERRORS = 64
# SCPI writes an overload as ±9.9e37 and "not a number" as 9.91e37.
_NO_NUMBER = 9e37
# Query errors, which our own time-outs cause, and events such as "power on".
_HARMLESS = range(-899, -399)
# No unit with a prefix, which would change the value.
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[-+]?\d{1,3})?)\s*(?:[VA](?:[AD]C)?|OHM(?:4W)?|HZ|[WCKFS%])?",
    re.I,
)
_LIKE_A_NUMBER = re.compile(r"[-+.\d]")
_ERROR = re.compile(r"""([-+]?\d{1,6})\s*[,: ]\s*["'A-Za-z].*|[-+]?(0)|No error""", re.I)
_SWITCHES_OUTPUTS = re.compile(r"(?:^|;)\s*:?(?:OUTP|\*RST|\*RCL)", re.I)
_ENDINGS = {"lf": "\n", "crlf": "\r\n", "cr": "\r"}

Message = Annotated[str, Field(pattern=r"^[ -~]+$")]


class Query(Scaled):
    query: Message
    field: Annotated[int, Field(ge=1)] | None = None


class Command(Output):
    command: Message
    query: Message | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_template("command", self.command)
        return self


class ScpiTable(DecimalTable[Query, Command]):
    resource: Message
    backend: str = ""
    baud: Annotated[int, Field(gt=0, lt=2**31)] | None = None
    line_ending: Literal["lf", "crlf", "cr"] = "lf"
    setup: tuple[Message, ...] = ()
    enable: tuple[Message, ...] = ()
    error_query: Annotated[str, Field(pattern=r"^[ -~]*$")] = "SYST:ERR?"

    @model_validator(mode="after")
    def _check_commands(self) -> Self:
        commands = [output.command for output in self.inputs]
        for command in (*self.setup, *self.enable, *commands):
            if "?" in command:
                raise ValueError(f"{command!r} is a query, whose answer would pass for a reading")
        heads = tuple(filter(None, (c.partition("{u}")[0].upper() for c in commands)))
        for command in self.setup if self.inputs else ():
            if _SWITCHES_OUTPUTS.search(command) or command.upper().startswith(heads):
                raise ValueError(
                    f"setup is sent under --check and --shadow too; move {command!r} to enable"
                )
        return self

    def unreported(self) -> str | None:
        return None if all(output.query for output in self.inputs) else "an input has no query"

    def sources(self, part: Part) -> list[str]:
        return [
            *(f"{s.query} field {s.field}" if s.field else s.query for s in self.sensors),
            *(output.query or "" for output in self.inputs),
        ]

    def open(self, part: Part, timeout: float) -> Connection:
        return _ScpiConnection(self, part, timeout)


class _ScpiConnection(Connection):
    def __init__(self, table: ScpiTable, part: Part, timeout: float) -> None:
        self._table, self._part, self._timeout = table, part, timeout
        self._enabled = not table.enable
        self._complaint = ""
        self._session = Session(
            table.resource, table.backend, _ENDINGS[table.line_ending], table.baud
        )
        try:
            patience = max(timeout, OPEN_S)
            self._session.identify(_is_identity, patience)
            try:
                self._remember(self._errors(patience))
            except PlantFault as fault:
                raise PlantFault(f'{fault}; without an error queue, set error_query = ""') from None
            for command in table.setup:
                self._command([command], patience)
        except BaseException:
            self.close()
            raise

    def read(self, with_inputs: bool) -> Reading:
        self._catch_up(self._timeout)
        table, answers, faults = self._table, dict[str, list[str]](), dict[int, str]()
        wanted: list[tuple[Scaled, str | None, int | None]]
        wanted = [(sensor, sensor.query, sensor.field) for sensor in table.sensors]
        wanted += [(output, output.query, None) for output in table.inputs if table.read_back]
        values = unknown(self._part.sensors + self._part.m)
        for place, (signal, query, field) in enumerate(wanted):
            if query is None:
                continue
            if query not in answers:
                answers[query] = self._ask(query, self._timeout).split(",")
            try:
                values[place] = signal.value(_number(answers[query], field))
            except ValueError as error:
                faults[place] = f"{query} gives {error}"
        self._complaint = ""
        if errors := self._errors(self._timeout):
            values[:] = math.nan
            faults = dict.fromkeys(range(len(values)), f"the instrument reports {errors}")
        x, u = np.split(values, [self._part.sensors])
        return Reading(x, u, faults)

    def write(self, u: Array) -> Array:
        held = self._set(u, self._timeout)
        if not self._enabled:
            # Not before the input is set, or the output would come on at an old value.
            self._command(list(self._table.enable), self._timeout)
            self._enabled = True
            return self._set(u, self._timeout)
        return held

    def write_and_confirm(self, u: Array) -> Array | None:
        patience = max(self._timeout, _CONFIRM_S)
        self._set(u, patience)
        held = unknown(len(u))
        for index, output in enumerate(self._table.inputs):
            if output.query and self._table.read_back:
                try:
                    fields = self._ask(output.query, patience).split(",")
                    held[index] = output.value(_number(fields, None))
                except ValueError as error:
                    raise PlantFault(f"{output.query} gives {error}") from None
        self._session.await_identity(patience)
        return held

    def close(self) -> None:
        self._session.close()

    def _set(self, u: Array, seconds: float) -> Array:
        raws, held = self._table.rounded(u, self._part)
        outputs = zip(self._table.inputs, raws, strict=True)
        self._command([output.filled(output.command, raw) for output, raw in outputs], seconds)
        return held

    def _command(self, commands: list[str], seconds: float) -> None:
        # Sent even to an instrument that does not answer, since it may still listen.
        for command in commands:
            self._session.send(command, seconds)
        self._session.get_in_step(seconds)
        if errors := self._errors(seconds):
            self._remember(errors)
            raise PlantFault(f"after {'; '.join(commands)}, the instrument reports {errors}")

    def _catch_up(self, seconds: float) -> None:
        """A query that is not understood gets no answer, and the error queue says why."""
        if not self._session.in_step:
            self._session.get_in_step(seconds)
            self._remember(self._errors(seconds))

    def _remember(self, errors: str) -> None:
        if errors:
            self._complaint = f"; its error queue last held {errors}"

    def _ask(self, query: str, seconds: float) -> str:
        try:
            return self._session.ask(query, _are_numbers, seconds)
        except Disconnected:
            raise
        except PlantFault as fault:
            raise PlantFault(f"{fault}{self._complaint}") from None

    def _errors(self, seconds: float) -> str:
        """Empty the error queue, and return its first entry that matters."""
        found = []
        for _ in range(_MOST_ERRORS if self._table.error_query else 0):
            entry = self._session.ask(self._table.error_query, _ERROR.fullmatch, seconds)
            code = int(match[1] or 0) if (match := _ERROR.fullmatch(entry)) else 0
            if not code:
                break
            if code not in _HARMLESS:
                found.append(entry)
        return found[0] if found else ""


def _are_numbers(line: str) -> bool:
    fields = [field.strip() for field in line.split(",")]
    return bool(_NUMBER.fullmatch(fields[0])) and all(map(_LIKE_A_NUMBER.match, fields))


def _is_identity(line: str) -> bool:
    return any(map(str.isalpha, line)) and not (_are_numbers(line) or _ERROR.fullmatch(line))


def _number(fields: list[str], field: int | None) -> float:
    """Raises ValueError, with what the answer is instead."""
    if field is None and len(fields) > 1:
        raise ValueError(f"{len(fields)} numbers; say which with field")
    if (field or 1) > len(fields):
        raise ValueError(f"no field {field}")
    if not (match := _NUMBER.fullmatch(text := fields[(field or 1) - 1].strip())):
        raise ValueError(f"{text[:60]!r}, which is no number")
    if abs(value := float(match[1])) >= _NO_NUMBER:
        raise ValueError(f"{value:g}, which stands for an overload, an open sensor or no reading")
    return value
