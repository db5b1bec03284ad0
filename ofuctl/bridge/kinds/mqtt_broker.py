"""A session with an MQTT broker that knows how old its messages may be."""

import math
import secrets
import socket
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ofuctl.bridge.connection import Disconnected, Refused
from ofuctl.bridge.kinds.login import WHERE_PASSWORDS_GO, Login
from ofuctl.bridge.kinds.ports import cause_of, drop_unsent
from ofuctl.bridge.kinds.signals import Text
from protocol.extras import import_extra
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

_GOODBYE_S = 0.5
_KEEP_ALIVE_S = 10
# A broker that keeps messages for absent subscribers drops a command after this time.
_EXPIRY_S = 1
_UNUSED_TOPIC = "ofuctl/round-trip"


class BrokerAddress(Login):
    host: Text
    port: Annotated[int, Field(ge=1, le=0xFFFF)] | None = None
    protocol: Literal["5", "3.1.1"] = "5"
    tls: bool = False
    ca_file: Text | None = None

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if "@" in self.host or "/" in self.host:
            raise ValueError(f"host must be a bare name; for a login, {WHERE_PASSWORDS_GO}")
        if self.ca_file and not self.tls:
            raise ValueError("ca_file needs tls = true")
        return self


class Message(NamedTuple):
    payload: bytes
    #: The broker had it no earlier than this.
    after: float
    arrived: float


class Broker:
    """One clean session, which is never resumed, and which keeps each topic's newest message.

    A broker or a network that stalls delivers old messages later, and they look new. So each tick
    makes a round trip, and a message is dated to the start of the last one that ended before it.
    `will` is a topic and a payload, which the broker sends if the session ends without `close`.
    """

    def __init__(
        self,
        address: BrokerAddress,
        topics: Iterable[str],
        patience: float,
        will: tuple[str, str] | None = None,
    ) -> None:
        paho = import_extra("paho.mqtt.client", "mqtt")
        port = address.port or (8883 if address.tls else 1883)
        self.retained: set[str] = set()
        self._name = f"{address.host}:{port}"
        self._changed = threading.Condition()
        self._messages: dict[str, Message] = {}
        self._lost: Disconnected | None = None
        self._accepted = False
        self._vouched = monotonic()
        #: When the round trip began that is under way; connecting is the first.
        self._asked: float | None = self._vouched
        self._properties = None
        if address.protocol == "5":
            self._properties = paho.Properties(paho.PacketTypes.PUBLISH)
            self._properties.MessageExpiryInterval = _EXPIRY_S
        client = self._client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            f"ofuctl{secrets.token_hex(8)}",
            protocol=paho.MQTTv5 if address.protocol == "5" else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, self._on_answer
        client.on_message, client.connect_timeout = self._on_message, patience
        self._topics = sorted(topics)
        try:
            if address.user:
                client.username_pw_set(address.user, address.password)
            if will:
                client.will_set(*will)
            if address.tls:
                client.tls_set(address.ca_file)
            client.connect(address.host, port, _KEEP_ALIVE_S)
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, ValueError) as error:
            cause = address.without_password(cause_of(error))
            raise Disconnected(f"cannot connect to {self._name}: {cause}") from None
        client.loop_start()
        try:
            self.require_answer(patience)
        except BaseException:
            self.close()
            raise

    def newest(self, topic: str, max_age: float = math.inf) -> Message | None:
        message = self._messages.get(topic)
        return message if message and monotonic() - message.after <= max_age else None

    def since(self, topic: str, time: float) -> bool:
        return topic in self._messages and self._messages[topic].after >= time

    def wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        with self._changed:
            met = self._changed.wait_for(lambda: self._lost or condition(), seconds)
        if self._lost:
            raise self._lost.with_traceback(None)
        return bool(met)

    def start_round_trip(self) -> None:
        """A broker must acknowledge the end of a subscription, even of one that it never had."""
        self._asked = monotonic()
        self._client.unsubscribe(_UNUSED_TOPIC)

    def require_answer(self, seconds: float) -> None:
        if not self.wait(lambda: self._asked is None, seconds):
            raise PlantFault(f"no answer from the broker {self._name} within {seconds:g} s")

    def publish(self, topic: str, payload: str) -> None:
        # At any higher QoS, paho and the broker would both keep it for later.
        sent = self._client.publish(topic, payload, 0, retain=False, properties=self._properties)
        if sent.rc:
            raise self._lost or Disconnected(f"lost the connection to {self._name}")

    def close(self) -> None:
        if self._asked is not None and (connection := self._client.socket()):
            drop_unsent(connection)
        self._client.disconnect()
        with suppress(Disconnected):
            self.wait(lambda: False, _GOODBYE_S)

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._accepted = not reason.is_failure
        if reason.is_failure:
            self._lose(Refused(f"the broker {self._name} refuses the connection: {reason}"))
        elif self._topics:
            client.subscribe([(topic, 0) for topic in self._topics])
        else:
            self._on_answer()

    def _on_subscribe(self, client: Any, data: Any, number: int, reasons: Any, more: Any) -> None:
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                self._lose(Refused(f"the broker {self._name} refuses the topic {topic}: {reason}"))
        self._on_answer()

    def _on_answer(self, *details: object) -> None:
        with self._changed:
            self._vouched, self._asked = self._asked or self._vouched, None
            self._changed.notify_all()

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        # The flag is set only on what the broker had stored before the subscription.
        if message.retain:
            self.retained.add(message.topic)
            return
        with self._changed:
            self._messages[message.topic] = Message(message.payload, self._vouched, monotonic())
            self._changed.notify_all()

    def _on_disconnect(self, *details: object) -> None:
        advice = "" if self._accepted else "; check port, tls and protocol"
        self._lose(Disconnected(f"lost the connection to {self._name}{advice}"))

    def _lose(self, cause: Disconnected) -> None:
        with self._changed:
            self._lost = self._lost or cause
            self._changed.notify_all()
