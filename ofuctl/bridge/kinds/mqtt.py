"""Sensors and actuators behind an MQTT broker, through paho."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from ofuctl.bridge.connection import Connection, Part, Reading, unknown
from ofuctl.bridge.kinds.mqtt_broker import Broker, BrokerAddress
from ofuctl.bridge.kinds.mqtt_payload import age_of, number_in
from ofuctl.bridge.kinds.mqtt_will import Will
from ofuctl.bridge.kinds.signals import DecimalTable, Output, Scaled, Text, check_template
from protocol.arrays import Array
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault
from protocol.settings import Positive

_CONNECT_S, _CONFIRM_S = 3.0, 1.0
# A message counts from the tick before it came, so this lets a sensor be one tick late.
_MAX_AGE_TICKS, _LEAST_AGE_TICKS = 2.5, 1.5


def _topic(text: str) -> str:
    if not text or set(text) & set("+#\0"):
        raise ValueError("a topic must be one topic, without + or #")
    return text


Topic = Annotated[str, AfterValidator(_topic)]


class Subscription(Scaled):
    topic: Topic
    field: Text | None = None
    time_field: Text | None = None
    max_age: Positive | None = None


class Publication(Output):
    topic: Topic
    payload: str = "{u}"
    words: tuple[Text, ...] = ()
    report: Topic | None = None
    field: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _words_are_whole_numbers(cls, values: Any) -> Any:
        return (
            values | {"decimals": 0} if isinstance(values, dict) and values.get("words") else values
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_template("payload", self.payload)
        return self

    def message(self, raw: float) -> str:
        if self.words:
            return self.payload.replace("{u}", self.words[int(raw)])
        return self.filled(self.payload, raw)


class MqttTable(DecimalTable[Subscription, Publication], BrokerAddress):
    max_age: Positive | None = None
    last_will: bool = True

    @model_validator(mode="after")
    def _check_topics(self) -> Self:
        for output in self.inputs:
            if output.topic in self.subscribed:
                raise ValueError(f"{output.topic} takes commands, which would pass for readings")
        if self.read_back and not self.sensors and self.unreported():
            raise ValueError(
                "only a report can show that an actuator without sensors is there; "
                "give each input one, or set read_back = false"
            )
        return self

    @property
    def subscribed(self) -> set[str]:
        reports = {output.report for output in self.inputs if output.report and self.read_back}
        return reports | {sensor.topic for sensor in self.sensors}

    @property
    def reports_lag(self) -> bool:
        return True

    @property
    def longest_silence(self) -> float:
        return max([self.boot_time, self.max_age or 0, *(s.max_age or 0 for s in self.sensors)])

    def located(self, folder: Path) -> Self:
        return self.with_password(folder, "ca_file")

    def unreported(self) -> str | None:
        return None if all(output.report for output in self.inputs) else "an input has no report"

    def sources(self, part: Part) -> list[str]:
        places = [(s.topic, s.field) for s in self.sensors]
        places += [(output.report or "", output.field) for output in self.inputs]
        return [f"{topic} field {field}" if field else topic for topic, field in places]

    def check(self, part: Part) -> None:
        super().check(part)
        for end in (part.u_min, part.u_max):
            for output, raw in zip(self.inputs, self.rounded(end, part)[0], strict=True):
                if output.words and not 0 <= raw < len(output.words):
                    raise ValueError(f"{output.topic} has no word for {raw:g}; check scale")
        for age in (self.max_age, *(sensor.max_age for sensor in self.sensors)):
            if age and age < _LEAST_AGE_TICKS * part.dt:
                raise ValueError(f"max_age must be at least {_LEAST_AGE_TICKS} dt")

    def open(self, part: Part, timeout: float) -> Connection:
        return _MqttConnection(self, part, timeout)


class _MqttConnection(Connection):
    def __init__(self, table: MqttTable, part: Part, timeout: float) -> None:
        self._table, self._part, self._timeout = table, part, timeout
        self._max_age = table.max_age or _MAX_AGE_TICKS * part.dt
        self._last_write = -math.inf
        #: Per input, when the first command was sent that no report has followed.
        self._unanswered = [math.inf] * part.m
        self._wills: list[Will] = []
        self._broker = Broker(table, table.subscribed, max(timeout, _CONNECT_S))

    def read(self, with_inputs: bool) -> Reading:
        broker, table = self._broker, self._table
        broker.require_answer(self._timeout)
        broker.start_round_trip()
        # A load is not waited for, as a sample can do without it.
        wanted = [(s.topic, s.max_age or self._max_age) for s in table.states]
        wanted += [(o.report, self._max_age) for o in table.inputs if with_inputs and o.report]
        broker.wait(lambda: all(broker.newest(*each) for each in wanted), self._timeout)
        part, faults = self._part, dict[int, str]()
        values = unknown(part.sensors + part.m)
        for place in range(len(values)):
            try:
                if place < part.sensors:
                    values[place] = self._sensor(table.sensors[place])
                else:
                    values[place] = self._report(place - part.sensors, needed=with_inputs)
            except ValueError as error:
                faults[place] = str(error)
        return Reading(values[: part.sensors], values[part.sensors :], faults)

    def read_back_at_start(self) -> Array | None:
        return self.read(with_inputs=True).u

    def write(self, u: Array) -> Array:
        # Not on connecting: under --check and --shadow, even a will must write nothing.
        if self._table.last_will and not self._wills:
            self._leave_wills()
        return self._publish(u, self._timeout)

    def write_and_confirm(self, u: Array) -> Array | None:
        broker, table, part = self._broker, self._table, self._part
        patience = max(self._timeout, _CONFIRM_S)
        self._publish(u, patience)
        broker.require_answer(patience)
        reported = [i for i, output in enumerate(table.inputs) if output.report and table.read_back]
        # Where an input has no report, the sensors must at least show that the device is there.
        witnesses = table.states if len(reported) < part.m else []
        held = unknown(part.m)

        def silent() -> list[str | None]:
            for index in reported:
                with suppress(ValueError):
                    held[index] = self._report(index, needed=False)
            topics = [s.topic for s in witnesses if not broker.since(s.topic, self._last_write)]
            return [*(table.inputs[i].report for i in reported if np.isnan(held[i])), *topics]

        def confirmed() -> bool:
            same = table.grid(part.m).same
            return not silent() and all(same(held, u, part.u_max - part.u_min)[reported])

        broker.wait(confirmed, max(patience, self._max_age, *(s.max_age or 0 for s in witnesses)))
        if topics := silent():
            raise PlantFault(f"no value on {topics[0]} since u_safe was sent")
        return held

    def close(self) -> None:
        for will in self._wills:
            will.withdraw()
        self._broker.close()

    def _leave_wills(self) -> None:
        table, patience = self._table, max(self._timeout, _CONNECT_S)
        raws, _ = table.rounded(self._part.u_safe, self._part)
        for output, raw in zip(table.inputs, raws, strict=True):
            self._wills.append(Will(table, output.topic, output.message(raw), patience))

    def _publish(self, u: Array, seconds: float) -> Array:
        """Only once the broker has had the last command, so that none can pile up on the way."""
        self._broker.require_answer(seconds)
        raws, held = self._table.rounded(u, self._part)
        self._last_write = monotonic()
        for index, (output, raw) in enumerate(zip(self._table.inputs, raws, strict=True)):
            report = self._broker.newest(output.report or "")
            if self._unanswered[index] == math.inf or (
                report and report.arrived > self._unanswered[index]
            ):
                self._unanswered[index] = self._last_write
            self._broker.publish(output.topic, output.message(raw))
        self._broker.start_round_trip()
        return held

    def _sensor(self, sensor: Subscription) -> float:
        """Raises ValueError."""
        max_age = sensor.max_age or self._max_age
        with _about(sensor.topic):
            if not (message := self._broker.newest(sensor.topic, max_age)):
                raise ValueError(self._silence(sensor.topic, max_age))
            value = number_in(message.payload, sensor.field)
            if (name := sensor.time_field) and not abs(age_of(message.payload, name)) <= max_age:
                raise ValueError(f"its {name} is over {max_age:g} s from our clock")
            return sensor.value(value)

    def _report(self, index: int, needed: bool) -> float:
        """NaN if none has come since the last command, and ValueError once one is overdue."""
        output, asked = self._table.inputs[index], self._unanswered[index]
        if not (output.report and self._table.read_back):
            return math.nan
        message = self._broker.newest(output.report, self._max_age if needed else math.inf)
        with _about(output.report):
            if message and message.arrived > self._last_write:
                return output.value(number_in(message.payload, output.field, output.words))
            answered = message and message.arrived > asked
            if needed or (not answered and monotonic() - asked > self._max_age):
                raise ValueError(self._silence(output.report, self._max_age))
        return math.nan

    def _silence(self, topic: str, max_age: float) -> str:
        if self._broker.newest(topic):
            return f"no message within max_age = {max_age:g} s"
        if topic in self._broker.retained:
            return "only a retained message, which may be of any age"
        return "no message yet"


@contextmanager
def _about(topic: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{topic}: {error}") from None
