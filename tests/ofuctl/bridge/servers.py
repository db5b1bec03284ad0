"""One heater behind each protocol: the libraries' real servers, a real Mosquitto, and scripts."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from tests.support.waiting import wait_until


class Heater:
    """A `broken` sensor gives whatever its protocol has for a bad value."""

    def __init__(self):
        self.x, self.load, self.u = 20.0, 7.0, 0.0
        self.commands, self.broken, self.deaf = [], False, False

    def command(self, u):
        self.u = self.u if self.deaf else u
        self.commands.append(u)


class LineServer:
    """Sends `answer(line)`, if there is one, for each line."""

    def __init__(self, heater):
        self.heater, self.lines = heater, []
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=self._socket.accept(), daemon=True
                ).start()

    def _serve(self, connection, address):
        with connection, suppress(OSError), connection.makefile("rb") as lines:
            for line in lines:
                self.lines.append(text := line.decode().strip())
                if answer := self.answer(text):
                    connection.sendall(f"{answer}\r\n".encode())


class Board(LineServer):
    def answer(self, line):
        heater, (word, _, number) = self.heater, line.partition(" ")
        if word == "U":
            return heater.command(float(number))
        return f"{number},{'2.0.1' if heater.broken else heater.x},{heater.load},{heater.u}"


class Kit(LineServer):
    def answer(self, line):
        heater, (word, _, number) = self.heater, line.partition(" ")
        if word == "Q1" and number:
            heater.command(float(number))
        t1 = "2?" if heater.broken else heater.x
        return str({"VER": "TCLab Firmware", "T1": t1, "T2": heater.load}.get(word, heater.u))


class Instrument(LineServer):
    """`replies` overrides the answer to a query."""

    def __init__(self, heater):
        self.errors, self.replies = deque(['-222,"Left by an earlier user"']), {}
        super().__init__(heater)

    def answer(self, line):
        heater, (word, _, number) = self.heater, line.partition(" ")
        if line == "SYST:ERR?":
            return self.errors.popleft() if self.errors else '+0,"No error"'
        if word == "VOLT":
            if float(number) > 100:
                return self.errors.append('-222,"Data out of range"')
            return heater.command(float(number))
        known = {
            "*IDN?": "ACME,Bench 1,0,1.0",
            "MEAS:TEMP?": "+9.90000000E+37" if heater.broken else f"{heater.x:+.8E}",
            "MEAS:CURR?": f"{heater.load:+.8E}",
            "VOLT?": f"{heater.u:+.8E}",
            "OUTP ON": None,
            "CONF:TEMP": None,
        } | self.replies
        return known[line] if line in known else self.errors.append('-113,"Undefined header"')


class AsyncServer:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.run(self.start())

    def run(self, call):
        return asyncio.run_coroutine_threadsafe(call, self._loop).result()

    def close(self):
        self.run(self.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Plc(AsyncServer):
    """x, the load and u, in tenths, at the holding registers 0, 5 and 10."""

    def __init__(self, heater, framer):
        self.heater, self._framer = heater, framer
        super().__init__()

    async def start(self):
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        registers = SimData(0, count=20, values=0, datatype=DataType.REGISTERS)
        device = SimDevice(1, [registers], action=self._act)
        self._server = ModbusTcpServer(device, address=("127.0.0.1", 0), framer=self._framer)
        await self._server.serve_forever(background=True)
        self.port = self._server.transport.sockets[0].getsockname()[1]

    async def stop(self):
        await self._server.shutdown()

    async def _act(self, function, start, address, count, registers, written):
        from pymodbus.constants import ExcCodes

        heater = self.heater
        if written:
            return heater.command(written[0] / 10)
        for place, value in ((0, heater.x), (5, heater.load), (10, heater.u)):
            registers[place] = round(10 * value)
        return ExcCodes.DEVICE_FAILURE if heater.broken and address == 0 else None


class UaServer(AsyncServer):
    """It takes a second to build, so tests share one and give it their `heater`.

    `changes` replaces fields of x's DataValue. Beside x, load and u, it has plain variables.
    """

    USER, PASSWORD, URI = "lab", "open sesame", "urn:example:rig"

    def __init__(self, folder):
        self.heater, self.changes, self.folder = Heater(), {}, folder
        super().__init__()

    def get_user(self, iserver, username=None, password=None, certificate=None):
        from asyncua.server.user_managers import User, UserRole

        known = username is None or (username, password) == (self.USER, self.PASSWORD)
        return User(role=UserRole.User) if known else None

    async def start(self):
        from asyncua import Server, ua

        self.port, server = free_port(), Server(user_manager=self)
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        for side in ("server", "client"):
            write_certificate(self.folder, side)
        await server.load_certificate(self.folder / "server.pem")
        await server.load_private_key(self.folder / "server-key.pem")
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt])
        space, self.nodes = await server.register_namespace(self.URI), {}
        kinds = dict.fromkeys(["x", "load", "u", "held", "locked"], "Double")
        for name, kind in (kinds | {"word": "Int16", "relay": "Boolean", "real": "Float"}).items():
            value = ua.Variant(0, ua.VariantType[kind])
            node = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)
            await node.set_writable(name != "locked")
            self.nodes[name] = node
        addresses = server.iserver.aspace
        for name in ("x", "load", "held"):
            addresses.set_attribute_value_callback(
                self.nodes[name].nodeid, ua.AttributeIds.Value, self._value
            )

        async def written(handle, value):
            self.heater.command(value.Value.Value)

        addresses.add_datachange_callback(self.nodes["u"].nodeid, ua.AttributeIds.Value, written)
        self._server = server
        await server.start()

    async def stop(self):
        await self._server.stop()

    def _value(self, node, attribute):
        from asyncua import ua

        heater, now, name = self.heater, datetime.now(UTC), node.Identifier
        fields = {"SourceTimestamp": now, "ServerTimestamp": now, "status": "Good"}
        if name == "x":
            fields |= {"status": "BadSensorFailure"} if heater.broken else self.changes
        status = ua.StatusCode(getattr(ua.StatusCodes, fields.pop("status")))
        value = {"x": heater.x, "load": heater.load, "held": heater.u}[name]
        return ua.DataValue(ua.Variant(float(value)), status, **fields)


class Mosquitto:
    def __init__(self, folder, *lines):
        path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
        program = shutil.which("mosquitto", path=path) or pytest.skip("needs mosquitto")
        self.port = free_port()
        usual = [f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1"]
        lines = [*usual, "set_tcp_nodelay true", *(lines or ["allow_anonymous true"])]
        (config := folder / f"mosquitto-{self.port}.conf").write_text("\n".join([*lines, ""]))
        self._process = subprocess.Popen([program, "-c", config], stderr=subprocess.PIPE, text=True)
        assert any(line.strip().endswith("running") for line in self._process.stderr)
        self._log = []
        threading.Thread(target=self._listen, daemon=True).start()

    def sessions(self, prefix):
        """How many clients whose names begin so are connected, by the broker's own log."""
        log = "".join(self._log)
        return log.count(f" as {prefix}") - log.count(f"Client {prefix}")

    def _listen(self):
        with self._process.stderr as lines:
            for line in lines:
                self._log.append(line)

    def close(self):
        self._process.kill()
        self._process.wait()


class Node:
    """A device on the broker. It keeps what it `heard`; with a heater, it publishes without end."""

    def __init__(self, broker, heater=None, name="", **connect):
        from paho.mqtt import client as paho

        self.heater, self.heard, self._done = heater, [], threading.Event()
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, protocol=paho.MQTTv5)
        self._client, subscribed = client, []
        client.on_message = self._hear
        client.on_subscribe = lambda *details: subscribed.append(True)
        client.connect("127.0.0.1", broker.port, **connect)
        client.subscribe("rig/set", 1)
        client.loop_start()
        wait_until(lambda: subscribed)
        self._thread = threading.Thread(target=self._tell)
        self._thread.start()

    def publish(self, topic, payload, retain=False):
        self._client.publish(topic, payload, 1, retain).wait_for_publish(60)

    def close(self):
        self._done.set()
        self._thread.join()
        self._client.disconnect()
        self._client.loop_stop()

    def _hear(self, client, data, message):
        self.heard.append(message)
        if self.heater:
            self.heater.command(float(message.payload))

    def _tell(self):
        while (heater := self.heater) and not self._done.wait(0.02):
            self._client.publish("rig/x", "unavailable" if heater.broken else heater.x)
            self._client.publish(
                "rig/more", json.dumps({"in": {"load": heater.load}, "u": heater.u})
            )


class Card:
    """A user's class. The test reaches it through `BENCH`."""

    BENCH = None

    def __init__(self):
        self._bench = Card.BENCH
        self._heater()

    def read(self):
        heater = self._heater()
        values = ["ERR" if heater.broken else heater.x, heater.load]
        self._bench.held = {"answer": self._bench.stalled}
        wait_until(lambda: not self._bench.stalled)
        return values

    def write(self, u):
        self._heater().command(float(u[0]))

    def read_inputs(self):
        return self._heater().u

    def _heater(self):
        if not self._bench.whole:
            raise ConnectionRefusedError("the card is unplugged")
        return self._bench.heater


class Slot:
    """What a `Cable` is to the other kinds."""

    def __init__(self, heater):
        self.heater, self.whole, self.stalled, self.held = heater, True, False, {}
        Card.BENCH = self

    def cut(self):
        self.whole = False

    def mend(self):
        self.whole = True

    def close(self):
        self.stalled = False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def write_certificate(folder, name):
    """NAME.pem, self-signed for 127.0.0.1, and NAME-key.pem."""
    from ipaddress import ip_address

    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, year = rsa.generate_private_key(65537, 2048), datetime.now(UTC).year
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    names = [x509.UniformResourceIdentifier(f"urn:{name}"), x509.IPAddress(ip_address("127.0.0.1"))]
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(year - 1, 1, 1))
        .not_valid_after(datetime(year + 2, 1, 1))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    (folder / f"{name}-key.pem").write_bytes(secret)
