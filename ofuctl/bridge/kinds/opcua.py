"""The variables of an OPC UA server, through asyncua."""

import asyncio
import logging
import math
import re
import threading
from collections.abc import Coroutine
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from time import sleep
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, model_validator

from ofuctl.bridge.connection import Connection, Disconnected, Part, Reading, Refused, unknown
from ofuctl.bridge.kinds.login import WHERE_PASSWORDS_GO, Login
from ofuctl.bridge.kinds.ports import cause_of, drop_unsent
from ofuctl.bridge.kinds.signals import DecimalTable, Output, Scaled, Text
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault
from protocol.settings import Positive

T = TypeVar("T")

_CONNECT_S, _CONFIRM_S, _GOODBYE_S = 5.0, 1.0, 0.5
# A PLC has few sessions, so one that was cut off must not be kept for the usual hour.
_SESSION_MS = 30_000
# A PLC's program may overwrite a variable on its next scan.
_SCAN_S = 0.1
# Many servers poll their sources once a second.
_MAX_AGE_S, _MAX_AGE_TICKS = 2.0, 2.5
_SEVERITY_BITS = 0xC000_0000
_WHOLE_RANGES = {"Boolean": (0, 1), "SByte": (-128, 127), "Byte": (0, 255)}
for _bits in (16, 32, 64):
    _WHOLE_RANGES[f"Int{_bits}"] = (-(2 ** (_bits - 1)), 2 ** (_bits - 1) - 1)
    _WHOLE_RANGES[f"UInt{_bits}"] = (0, 2**_bits - 1)


def _node_id(text: str) -> str:
    namespace, _, rest = text.partition(";")
    if not (rest if namespace.startswith("ns") else text).startswith(("i=", "s=", "g=", "b=")):
        raise ValueError(f"{text!r} is no node id, such as 'ns=2;s=Tank.Level' or 'ns=2;i=7'")
    return text


NodeId = Annotated[str, AfterValidator(_node_id)]


class Variable(Scaled):
    node: NodeId
    time_stamp: Literal["source", "server", "none"] = "source"


class Setting(Output):
    node: NodeId
    report: NodeId | None = None


class OpcUaTable(DecimalTable[Variable, Setting], Login):
    url: Text
    max_age: Positive | None = None
    security: Literal["none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "none"
    )
    certificate: Text | None = None
    private_key: Text | None = None
    server_certificate: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "@" in self.url:
            raise ValueError(f"url must not hold a login; {WHERE_PASSWORDS_GO}")
        if not re.match(r"opc\.tcp://[^:/]", self.url):
            raise ValueError("url must have the form opc.tcp://HOST:PORT")
        files = (self.certificate, self.private_key, self.server_certificate)
        if any(bool(file) != (self.security != "none") for file in files):
            raise ValueError(
                "security, certificate, private_key and server_certificate go together"
            )
        if len({output.node for output in self.inputs}) < len(self.inputs):
            raise ValueError("two inputs have the same node")
        return self

    def located(self, folder: Path) -> Self:
        return self.with_password(folder, "certificate", "private_key", "server_certificate")

    def sources(self, part: Part) -> list[str]:
        return [*(s.node for s in self.sensors), *(o.report or o.node for o in self.inputs)]

    def open(self, part: Part, timeout: float) -> Connection:
        return _OpcUaConnection(self, part, timeout)


class _OpcUaConnection(Connection):
    """asyncua runs on a thread of its own, so that no call can outlast its time-out."""

    def __init__(self, table: OpcUaTable, part: Part, timeout: float) -> None:
        self._library = import_extra("asyncua", "opcua")
        self._ua = self._library.ua
        # Its log would write to the terminal, and at the debug level it holds the password.
        log = logging.getLogger("asyncua")
        log.setLevel(logging.CRITICAL + 1)
        log.propagate = False
        self._table, self._part, self._timeout = table, part, timeout
        self._max_age = table.max_age or max(_MAX_AGE_S, _MAX_AGE_TICKS * part.dt)
        #: Per sensor, its last time stamp, and when we first saw that.
        self._stamps: dict[int, tuple[datetime, float]] = {}
        self._doubts: list[str] = []
        self._client: Any = None
        self._answers = False
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda loop, context: None)
        self._thread = threading.Thread(target=self._serve, name="opcua", daemon=True)
        self._thread.start()
        try:
            self._call(self._connect(), 2 * max(timeout, _CONNECT_S))
        except BaseException:
            self.close()
            raise

    def read(self, with_inputs: bool) -> Reading:
        table, faults = self._table, dict[int, str]()
        nodes = [self._clock, *self._sensors, *self._reports]
        clock, *values = self._call(self._read(nodes), self._timeout)
        x = unknown(len(self._sensors))
        for index, (sensor, value) in enumerate(zip(table.sensors, values, strict=False)):
            try:
                number = _number(value)
                self._require_fresh(index, sensor, value, clock.Value.Value)
                x[index] = sensor.value(number)
            except ValueError as error:
                faults[index] = f"{sensor.node} {error}"
        u = self._inputs(values[len(x) :], faults)
        return Reading(x, u, faults)

    def write(self, u: Array) -> Array:
        return self._write(u, self._timeout)

    def write_and_confirm(self, u: Array) -> Array | None:
        patience, faults = max(self._timeout, _CONFIRM_S), dict[int, str]()
        self._write(u, patience)
        if not self._reports:
            return None
        sleep(_SCAN_S)
        held = self._inputs(self._call(self._read(self._reports), patience), faults)
        if faults:
            raise PlantFault(next(iter(faults.values())))
        return held

    def doubts(self) -> list[str]:
        return self._doubts

    def close(self) -> None:
        with suppress(PlantFault):
            self._call(self._disconnect(), 2 * _GOODBYE_S)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(_GOODBYE_S)

    def _inputs(self, values: list[Any], faults: dict[int, str]) -> Array:
        u = unknown(self._part.m)
        for index, (output, value) in enumerate(zip(self._table.inputs, values, strict=False)):
            try:
                u[index] = output.value(_number(value))
            except ValueError as error:
                faults[self._part.sensors + index] = f"{output.report or output.node} {error}"
        return u

    def _require_fresh(self, index: int, sensor: Variable, value: Any, server_now: Any) -> None:
        """By the server's clock, since ours need not agree; and by how long we have seen it."""
        stamp = value.ServerTimestamp
        if sensor.time_stamp == "source":
            stamp = value.SourceTimestamp or stamp
        if stamp is None or sensor.time_stamp == "none":
            return
        if index not in self._stamps or self._stamps[index][0] != stamp:
            self._stamps[index] = stamp, monotonic()
        age = monotonic() - self._stamps[index][1]
        if isinstance(server_now, datetime):
            age = max(age, (server_now - stamp).total_seconds())
        if age > self._max_age:
            raise ValueError(
                f"is stale: its time stamp is over max_age = {self._max_age:g} s old; "
                'if it is stamped only when it changes, set its time_stamp to "server" or "none"'
            )

    def _write(self, u: Array, seconds: float) -> Array:
        ua, (raws, held) = self._ua, self._table.rounded(u, self._part)
        request = ua.WriteParameters()
        for node, kind, raw in zip(self._outputs, self._types, raws, strict=True):
            as_type = (
                bool if kind.name == "Boolean" else int if kind.name in _WHOLE_RANGES else float
            )
            # With no time stamp: many PLCs refuse a write that has one.
            value = ua.DataValue(ua.Variant(as_type(raw), kind))
            request.NodesToWrite.append(
                ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=value)
            )
        statuses = self._call(self._client.uaclient.write(request), seconds)
        for output, status in zip(self._table.inputs, statuses, strict=True):
            if status.value & _SEVERITY_BITS:
                raise PlantFault(f"the server refuses to write {output.node}: {status.name}")
        return held

    async def _read(self, nodes: list[Any], attribute: str = "Value") -> list[Any]:
        ua = self._ua
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [
            ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds[attribute]) for node in nodes
        ]
        values = await self._client.uaclient.read(request)
        if len(values) != len(nodes):
            raise PlantFault(f"the server sent {len(values)} values, not {len(nodes)}")
        return values

    async def _connect(self) -> None:
        table = self._table
        client = self._client = self._library.Client(table.url, max(self._timeout, _CONNECT_S))
        client.name, client.session_timeout = "ofuctl bridge", _SESSION_MS
        if table.user:
            client.set_user(table.user)
            client.set_password(table.password or "")
        if table.security != "none":
            await self._secure()
        await client.connect()
        self._answers = True
        self._clock = self._ua.NodeId(self._ua.ObjectIds.Server_ServerStatus_CurrentTime)
        self._sensors = [await self._node(sensor.node) for sensor in table.sensors]
        self._outputs = [await self._node(output.node) for output in table.inputs]
        reported = table.inputs if table.read_back else []
        self._reports = [await self._node(output.report or output.node) for output in reported]
        self._types = [await self._type_of(index) for index in range(len(self._outputs))]

    async def _secure(self) -> None:
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        table = self._table
        # A server refuses a client whose URI is not the one in its certificate.
        own = await uacrypto.load_certificate(str(table.certificate))
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
            self._client.application_uri = uri
        await self._client.set_security(
            getattr(security_policies, f"SecurityPolicy{table.security}"),
            table.certificate,
            table.private_key,
            server_certificate=table.server_certificate,
        )

    async def _node(self, text: str) -> Any:
        if text.startswith("nsu="):
            uri, _, rest = text.removeprefix("nsu=").partition(";")
            known = await self._client.get_namespace_array()
            if uri not in known:
                raise Refused(f"the server has no namespace {uri}, only {', '.join(known)}")
            text = f"ns={known.index(uri)};{rest}"
        return self._ua.NodeId.from_string(text)

    async def _type_of(self, index: int) -> Any:
        """A server takes a value only in the variable's own type."""
        node, output, part = self._outputs[index], self._table.inputs[index], self._part
        (access,) = await self._read([node], "UserAccessLevel")
        if access.StatusCode.value & _SEVERITY_BITS:
            raise Refused(f"{output.node} has the status {access.StatusCode.name}")
        if not access.Value.Value & 1 << self._ua.AccessLevel.CurrentWrite:
            self._doubts.append(f"this user may not write {output.node}")
        kind = await self._client.get_node(node).read_data_type_as_variant_type()
        if kind.name in _WHOLE_RANGES:
            ends = [output.raw(end[index]) for end in (part.u_min, part.u_max)]
            lowest, highest = _WHOLE_RANGES[kind.name]
            if output.decimals:
                raise Refused(f"{output.node} is of type {kind.name}; give it decimals = 0")
            if round(min(ends)) < lowest or round(max(ends)) > highest:
                raise Refused(f"{output.node} is of type {kind.name}, too small for the limits")
        elif kind.name not in ("Float", "Double"):
            raise Refused(f"{output.node} is of type {kind.name}, which is no number")
        return kind

    async def _disconnect(self) -> None:
        protocol = self._client and self._client.uaclient.protocol
        transport = protocol and protocol.transport
        try:
            if self._answers:
                await asyncio.wait_for(self._client.disconnect(), _GOODBYE_S)
            elif transport:
                drop_unsent(transport.get_extra_info("socket"))
        finally:
            if transport:
                transport.abort()

    def _call(self, call: Coroutine[Any, Any, T], seconds: float) -> T:
        """asyncua numbers its requests, so the answer to one that is given up is discarded."""
        url, future = self._table.url, asyncio.run_coroutine_threadsafe(call, self._loop)
        try:
            result = future.result(seconds)
        except PlantFault:
            raise
        except TimeoutError:
            self._answers = False
            raise PlantFault(f"no answer from {url} within {seconds:g} s") from None
        except Exception as error:  # noqa: BLE001  (it lets errors of many types through)
            cause = self._table.without_password(cause_of(error) or type(error).__name__)
            if isinstance(error, self._ua.UaStatusCodeError):
                raise Refused(f"{url} refuses: {cause}") from None
            raise Disconnected(f"no connection to {url}: {cause}") from None
        finally:
            future.cancel()
        self._answers = True
        return result

    def _serve(self) -> None:
        # The runner cancels the library's tasks and closes the loop.
        with asyncio.Runner(loop_factory=lambda: self._loop):
            self._loop.run_forever()


def _number(value: Any) -> float:
    """Raises ValueError, with what the value is instead. An uncertain one is not taken either."""
    if value.StatusCode is not None and value.StatusCode.value & _SEVERITY_BITS:
        raise ValueError(f"has the status {value.StatusCode.name}")
    if not isinstance(number := value.Value.Value, int | float) or not math.isfinite(number):
        raise ValueError(f"holds {str(number)[:60]!r}, which is no number")
    return float(number)
