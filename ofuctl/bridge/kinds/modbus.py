"""Modbus TCP and RTU, through pymodbus."""

import logging
import socket
import time
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ofuctl.bridge.connection import (
    Connection,
    Disconnected,
    Part,
    Reading,
    lost_after,
)
from ofuctl.bridge.grid import Grid
from ofuctl.bridge.kinds.ports import cause_of, drop_unsent, open_port, port_errors
from ofuctl.bridge.kinds.registers import Register, WordOrder, blocks
from ofuctl.bridge.kinds.signals import ListedTable
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

_READ_HOLDING, _READ_INPUT, _WRITE_ONE, _WRITE_MANY = 3, 4, 6, 16
_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_CONNECT_S = 1.0
_READ_BACK_TRIES = 3
# With the write, which takes as long again, reading back must leave time for the controller.
_READS_SHARE_OF_PERIOD = 0.4
# A PLC's program may overwrite a register on its next scan.
_SCAN_S = 0.1


class ModbusTable(ListedTable[Register, Register]):
    suspects = "unit, the addresses, timeout and any baud and parity"

    host: str | None = None
    port: Annotated[int, Field(ge=1, le=0xFFFF)] = 502
    serial_port: str | None = None
    baud: Annotated[int, Field(gt=0, lt=2**31)] = 19200
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    word_order: WordOrder = "big"
    always_write_many: bool = False

    @model_validator(mode="after")
    def _check_map(self) -> Self:
        if bool(self.host) == bool(self.serial_port):
            raise ValueError("give either host, for TCP, or serial_port, for RTU")
        if self.serial_port and not 1 <= self.unit <= 247:
            raise ValueError("unit must be from 1 to 247 on a serial line, where 0 means all")
        if any(register.table != "holding" for register in self.inputs):
            raise ValueError("inputs must be holding registers, as only those can be written")
        for a, b in combinations([*self.sensors, *self.inputs], 2):
            if a.table == b.table and a.address < b.end and b.address < a.end:
                raise ValueError(f"the {a.type} at {a.address} overlaps the one at {b.address}")
        for registers in (self.states, self.loads, self.inputs):
            registers[:] = [
                register.model_copy(update={"word_order": register.word_order or self.word_order})
                for register in registers
            ]
        return self

    @cached_property
    def bus(self) -> Any:
        """Of a serial line; shared by the connections that follow one another."""
        return import_extra("ofuctl.bridge.kinds.modbus_rtu", "modbus").Bus()

    def grid(self, m: int) -> Grid:
        steps = [abs(register.scale) if "int" in register.type else 0.0 for register in self.inputs]
        return Grid(np.array(steps), np.array([register.offset for register in self.inputs]))

    def sources(self, part: Part) -> list[str]:
        return [f"{r.table} register {r.address}" for r in (*self.sensors, *self.inputs)]

    def check(self, part: Part) -> None:
        ranges = zip(self.inputs, part.u_min, part.u_max, strict=True)
        for number, (register, low, high) in enumerate(ranges, 1):
            try:
                ends = [register.encode(value, low, high) for value in (low, high)]
            except ValueError as error:
                raise ValueError(f"input {number} cannot reach its limit: {error}") from None
            if ends[0] == ends[1]:
                raise ValueError(f"input {number} has under two steps in its range; check scale")

    def open(self, part: Part, timeout: float) -> Connection:
        return _ModbusConnection(self, part, timeout)


class _ModbusConnection(Connection):
    def __init__(self, table: ModbusTable, part: Part, timeout: float) -> None:
        self._errors = import_extra("pymodbus.exceptions", "modbus")
        # Its log would write to the terminal from the tick.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)
        self._table, self._sensors, self._timeout = table, table.sensors, timeout
        self._ranges = list(zip(part.u_min.tolist(), part.u_max.tolist(), strict=True))
        self._sensor_blocks, self._input_blocks = blocks(table.sensors), blocks(table.inputs)
        self._name = table.serial_port or f"{table.host}:{table.port}"
        self._time_to_read = min(timeout, _READS_SHARE_OF_PERIOD * part.dt)
        self._last_read_took = 0.0
        # Some devices let an input register be written, but not read.
        self._read_back_tries = _READ_BACK_TRIES if table.read_back else 0
        self._inputs_readable = False
        self._client = (_tcp_client if table.host else _rtu_client)(table, part, timeout)

    def read(self, with_inputs: bool) -> Reading:
        # For a bare actuator, its inputs are the only sign of life.
        with_inputs |= self._inputs_readable and not self._sensors
        started = monotonic()
        x = self._read(self._sensors, self._sensor_blocks)
        self._last_read_took = monotonic() - started
        return Reading(
            x, self._read(self._table.inputs, self._input_blocks) if with_inputs else None
        )

    def read_back(self) -> Array | None:
        both = self._last_read_took * (
            1 + len(self._input_blocks) / (len(self._sensor_blocks) or 1)
        )
        return self._read_inputs() if both <= self._time_to_read else None

    def read_back_at_start(self) -> Array | None:
        return self._read_inputs()

    def write_and_confirm(self, u: Array) -> Array | None:
        acknowledged = self.write(u)
        time.sleep(_SCAN_S)
        if self._inputs_readable:
            return self._read(self._table.inputs, self._input_blocks)
        held = self._read_inputs()
        return acknowledged if held is None else held

    def write(self, u: Array) -> Array:
        registers = self._table.inputs
        words = [
            register.encode(float(value), *limits)
            for register, value, limits in zip(registers, u, self._ranges, strict=True)
        ]
        refusal = None
        for block in self._input_blocks:
            # One register that fails must not keep the others from their safe values.
            try:
                echo = self._write(
                    registers[block[0]].address, [w for i in block for w in words[i]]
                )
                if echo:
                    words[block[0]] = echo
            except Disconnected:
                raise
            except PlantFault as fault:
                refusal = fault
        if refusal:
            raise refusal
        return np.array([r.decode(w) for r, w in zip(registers, words, strict=True)])

    def close(self) -> None:
        with port_errors():
            self._client.close()

    def _read_inputs(self) -> Array | None:
        if self._read_back_tries <= 0 and not self._inputs_readable:
            return None
        try:
            held = self._read(self._table.inputs, self._input_blocks)
        except Disconnected:
            raise
        except PlantFault:
            self._read_back_tries -= 1
            return None
        self._inputs_readable = True
        return held

    def _read(self, registers: list[Register], groups: list[list[int]]) -> Array:
        values = np.empty(len(registers))
        for block in groups:
            first = registers[block[0]]
            count = registers[block[-1]].end - first.address
            code, call = _READ_HOLDING, self._client.read_holding_registers
            if first.table == "input":
                code, call = _READ_INPUT, self._client.read_input_registers
            words = self._request(code, call, first.address, count=count).registers
            if len(words) != count:
                raise PlantFault(f"{self._name} sent {len(words)} registers, not {count}")
            for index in block:
                start = registers[index].address - first.address
                values[index] = registers[index].decode(words[start:][: registers[index].size])
        return values

    def _write(self, address: int, words: list[int]) -> list[int] | None:
        """Only the answer to function 6 repeats the value."""
        if len(words) == 1 and not self._table.always_write_many:
            call = self._client.write_register
            return self._request(_WRITE_ONE, call, address, value=words[0]).registers
        self._request(_WRITE_MANY, self._client.write_registers, address, values=words)
        return None

    def _request(self, code: int, call: Callable[..., Any], address: int, **more: Any) -> Any:
        try:
            with port_errors():
                reply = call(address, device_id=self._table.unit, **more)
        except self._errors.ConnectionException:
            raise Disconnected(f"lost the connection to {self._name}") from None
        except self._errors.ModbusException:
            silent = f"unit {self._table.unit} at {self._name}"
            raise PlantFault(f"no valid answer from {silent} within {self._timeout:g} s") from None
        if reply.isError():
            cause = _REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}")
            raise PlantFault(f"{self._name} refuses function {code} at address {address}: {cause}")
        if reply.function_code != code:
            raise PlantFault(f"{self._name} answered another request")
        return reply


def _tcp_client(table: ModbusTable, part: Part, timeout: float) -> Any:
    clients = import_extra("pymodbus.client", "modbus")
    client = clients.ModbusTcpClient(table.host, port=table.port, timeout=timeout, retries=0)
    # The client's own connect tells the cause of a failure only to its log.
    try:
        client.socket = socket.create_connection((table.host, table.port), max(timeout, _CONNECT_S))
    except (OSError, UnicodeError) as error:
        cause = cause_of(error)
        raise Disconnected(f"cannot connect to {table.host}:{table.port}: {cause}") from None
    client.socket.settimeout(timeout)
    drop_unsent(client.socket)
    return client


def _rtu_client(table: ModbusTable, part: Part, timeout: float) -> Any:
    rtu = import_extra("ofuctl.bridge.kinds.modbus_rtu", "modbus")
    framing = {
        "baudrate": table.baud,
        "parity": table.parity[0].upper(),
        "stopbits": table.stop_bits,
    }
    port = open_port(str(table.serial_port), "cannot connect to", "modbus", timeout, **framing)
    return rtu.RtuClient(port, table.bus, timeout, lost_after(part, timeout))
