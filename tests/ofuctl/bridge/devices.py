"""Simulated devices behind real pseudo-terminals and a real pymodbus server."""

import asyncio
import os
import select
import socket
import struct
import threading
import tty
from collections import deque
from contextlib import suppress

import tomli_w
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ofuctl.bridge.config import load_bridge
from ofuctl.bridge.device_set import DeviceSet

LIMITS = {"n": 1, "m": 1, "u_min": -5, "u_max": 5, "u_safe": 0.5}


def write_config(folder, **tables):
    path = folder / "rig.toml"
    path.write_text(tomli_w.dumps({"dt": 0.01, "controller": LIMITS} | tables))
    return path


def open_device(folder, **tables):
    return DeviceSet(load_bridge(write_config(folder, **tables)))


class Terminal:
    """A pseudo-terminal under a fixed path, as udev gives to a USB adapter."""

    def __init__(self, path):
        self.path = path
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        path.symlink_to(os.ttyname(self._slave))

    def close(self):
        self.path.unlink()
        os.close(self.master)
        os.close(self._slave)


class LineDevice:
    """x′ = 0.8 x + 0.4 u, one step for each request. `script` holds answers to send instead."""

    def __init__(self, path):
        self.path, self.x, self.u = path, 1.0, 0.0
        self.lines, self.inputs, self.script = [], [], deque()
        self.mute = False
        self.plug_in()

    def plug_in(self):
        self._terminal, self.plugged = Terminal(self.path), True
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def unplug(self):
        if self.plugged:
            self.plugged = False
            self._thread.join()
            self._terminal.close()

    def send(self, data):
        os.write(self._terminal.master, data)

    def answer(self, line):
        if line.startswith("U"):
            self.u = float(line[1:])
            self.inputs.append(self.u)
        elif line == "?" or line.startswith("? "):
            self.x = 0.8 * self.x + 0.4 * self.u
            return self.script.popleft() if self.script else f"{self.x},{self.u}\r\n".encode()
        return b""

    def _serve(self):
        partial, master = b"", self._terminal.master
        while self.plugged:
            if select.select([master], [], [], 0.01)[0]:
                *lines, partial = (partial + os.read(master, 4096)).split(b"\n")
                for line in lines:
                    self.lines.append(line.decode().strip())
                    if not self.mute:
                        self.send(self.answer(self.lines[-1]))


class ModbusPlant:
    """The same plant. x is a float32 at input register 4, low word first; u, in hundredths, is an
    int16 at holding register 10. With `ports`, a null-modem cable and RTU replace TCP."""

    def __init__(self, ports=None):
        self.x, self.u, self.inputs, self.functions, self.port = 1.0, 0.0, [], [], 0
        self.serial = ports and [Terminal(path) for path in ports]
        self._loop = asyncio.new_event_loop()
        if self.serial:
            for a, b in (self.serial, self.serial[::-1]):
                self._loop.add_reader(a.master, self._carry, a.master, b.master)
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self.start()

    def table(self):
        where = {"host": "127.0.0.1", "port": self.port}
        return ({"serial_port": str(self.serial[0].path)} if self.serial else where) | {
            "unit": 7,
            "timeout": 5,
            "word_order": "little",
            "states": [{"table": "input", "address": 4, "type": "float32"}],
            "inputs": [{"address": 10, "type": "int16", "scale": 0.01}],
        }

    def start(self):
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._server.shutdown(), self._loop).result()

    def close(self):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        for terminal in self.serial or ():
            terminal.close()

    @staticmethod
    def _carry(source, sink):
        os.write(sink, os.read(source, 4096))

    async def _start(self):
        registers = SimData(0, count=20, values=0, datatype=DataType.REGISTERS)
        device = SimDevice(7, [registers], action=self._act)
        if self.serial:
            self._server = ModbusSerialServer(device, port=str(self.serial[1].path))
        else:
            self._server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self._server.serve_forever(background=True)
        if not self.serial:
            self.port = self._server.transport.sockets[0].getsockname()[1]

    async def _act(self, function, start, address, count, registers, written):
        self.functions.append(function)
        if written and address == 10:
            self.u = struct.unpack(">h", struct.pack(">H", written[0]))[0] / 100
            self.inputs.append(self.u)
        elif function == 4:
            self.x = 0.8 * self.x + 0.4 * self.u
            registers[5], registers[4] = struct.unpack(">2H", struct.pack(">f", self.x))


class Listener:
    """A TCP port on loopback that runs `serve(connection)` for each client. It refuses until
    `start`."""

    def __init__(self, serve):
        self._serve, self._socket = serve, socket.socket()
        self._socket.bind(("127.0.0.1", 0))
        self.port, self.clients = self._socket.getsockname()[1], 0

    def start(self):
        self._socket.listen()
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def close(self):
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                with self._socket.accept()[0] as connection, suppress(OSError):
                    self.clients += 1
                    self._serve(connection)


class RtuDevice:
    """Functions 3 and 6 on a wire, written apart from pymodbus, so that it can misbehave.

    `send(request, answer)` decides what goes out, and `clamp(word)` what a register keeps.
    """

    def __init__(self, path):
        self.registers, self.requests = {0: 20, 5: 900, 10: 0}, []
        self.send, self.clamp = lambda request, answer: self.put(answer), lambda word: word
        self._terminal, self._running = Terminal(path), True
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def table(self, **more):
        return {
            "serial_port": str(self._terminal.path),
            "states": [{"address": 0, "type": "int16"}, {"address": 5, "type": "int16"}],
            "inputs": [{"address": 10, "type": "uint16"}],
            "timeout": 0.2,
        } | more

    def put(self, data):
        os.write(self._terminal.master, data)

    def close(self):
        self._running = False
        self._thread.join()
        self._terminal.close()

    @staticmethod
    def signed(frame):
        crc = 0xFFFF
        for byte in frame:
            crc ^= byte
            for _ in range(8):
                crc = (crc >> 1) ^ (0xA001 * (crc & 1))
        return frame + crc.to_bytes(2, "little")

    def _serve(self):
        data, master = b"", self._terminal.master
        while self._running:
            if select.select([master], [], [], 0.01)[0]:
                data += os.read(master, 4096)
            while len(data) >= 8:
                request, data = data[:8], data[8:]
                unit, function, address, word = struct.unpack(">BBHH", request[:6])
                self.requests.append((function, address))
                if function == 6:
                    self.registers[address] = self.clamp(word)
                    answer = struct.pack(">BBHH", unit, 6, address, self.registers[address])
                else:
                    answer = struct.pack(">BBBH", unit, 3, 2, self.registers[address])
                self.send(request, self.signed(answer))
