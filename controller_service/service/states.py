"""Reading a loop's state messages, and telling new from repeated from stale."""

import math
from typing import Annotated, Any, Literal

import msgspec

from controller_service.service.gateway import Route
from protocol.arrays import Array
from protocol.feedforward import loads, set_points_ahead
from protocol.messages import Message, WireError, integer, shown, vector
from protocol.settings import Settings
from protocol.validation import near_miss

_MAX_REPEATS = 8
# Older ticks in a row that are stragglers no longer: fewer of them if they are this far behind.
_STALE_TICKS, _FAR_STALE_TICKS, _FAR_BEHIND = 16, 2, 100
_KEYS = (
    *("type", "loop", "tick", "x", "x_ref", "u_applied", "episode", "episode_tick", "law"),
    *("trip", "tripped_at", "missed", "round_trip_us", "truth", "x_ref_ahead", "orders"),
)
# Only a slip in one of these changes what is done.
_KEYS_THAT_MATTER = ("x_ref", "x_ref_ahead", "u_applied", "episode", "tripped_at")
_MOST_OTHER_KEYS = 64


class Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """The state message that nearly every tick brings, which msgspec checks as it decodes it."""

    type: Literal["state"]
    loop: str
    tick: Annotated[int, msgspec.Meta(le=2**63 - 1)]
    x: list[float]
    x_ref: list[float] | None = None
    u_applied: list[float] | None = None
    episode: int | None = None
    law: bool = False
    round_trip_us: float | None = None


# Raises for any other frame.
decode_plain = msgspec.msgpack.Decoder(Plain).decode


class State(msgspec.Struct, eq=False, gc=False):
    """A checked state message. `run` counts the episodes that began before it."""

    route: Route
    as_json: bool
    arrived: float
    tick: int
    episode: int
    run: int
    x: list[float]
    x_ref: list[float] | None
    u_applied: list[float] | None
    asks_for_law: Any
    round_trip_us: Any
    # The whole message, unless it was plain.
    message: Message | None = None
    d: list[float] | None = None
    x_ref_ahead: Array | None = None
    reply: Message | None = None
    # When its control message left, if it got one.
    sent: float | None = None
    repeats: tuple[tuple[Route, bool], ...] = ()

    def also_answer(self, route: Route, as_json: bool) -> None:
        """The same tick came again before its answer was ready."""
        self.repeats = (*self.repeats[1 - _MAX_REPEATS :], (route, as_json))


class RetunedError(WireError):
    """Sends a rig for a new welcome, which is how rigs of any release learn of new limits."""

    def __init__(self) -> None:
        super().__init__("unknown_loop", "an operator has changed the settings; say hello again")

    def reply(self) -> Message:
        return super().reply() | {"retuned": True}


class Sequencer:
    """The order of one loop's ticks and episodes."""

    def __init__(self, settings: Settings) -> None:
        self.newest: State | None = None
        self._settings = settings
        self._n, self._m, self._loads = settings.n, settings.m, len(settings.d_scale)
        self._episode_left: int | None = None
        self._stale_ticks = 0
        # The rig counts from somewhere else now, and is refused until it says hello.
        self.lost_count = False
        self.retuned = False

    def follow(self, plain: Plain, route: Route, arrived: float) -> State | None:
        """A new State if this simply comes after the newest. All else is left to `read`."""
        newest, x_ref, u_applied = self.newest, plain.x_ref, plain.u_applied
        if (
            newest is None
            or plain.tick <= newest.tick
            or len(plain.x) != self._n
            or (x_ref is not None and len(x_ref) != self._n)
            or (u_applied is not None and len(u_applied) != self._m)
            or (plain.episode is not None and plain.episode != newest.episode)
            or self._stale_ticks
            or self.retuned
        ):
            return None
        state = self.newest = State(
            route,
            False,
            arrived,
            plain.tick,
            newest.episode,
            newest.run,
            plain.x,
            x_ref,
            u_applied,
            plain.law,
            plain.round_trip_us,
        )
        return state

    def read(self, message: Message, route: Route, as_json: bool, arrived: float) -> State:
        """A new State, or the newest one if this is its tick again. Raises WireError."""
        if self.lost_count:
            raise WireError("unknown_loop", "the ticks have wrapped or restarted; say hello again")
        if self.retuned:
            raise RetunedError
        get = message.get
        tick, x, x_ref, u_applied = get("tick"), get("x"), get("x_ref"), get("u_applied")
        if type(tick) is not int or not 0 <= tick < 2**63:
            tick = integer("tick", tick)
        if x is not None:
            x = vector("x", x, self._n)
        elif "x" in message:
            x = [math.nan] * self._n
        else:
            raise WireError("bad_message", "a state needs x")
        if x_ref is not None:
            x_ref = None if x_ref == [] else vector("x_ref", x_ref, self._n)
        if u_applied is not None:
            u_applied = None if u_applied == [] else vector("u_applied", u_applied, self._m)
        d = ahead = None
        if self._loads and (d := get("d")) is not None:
            d = None if d == [] else loads(d, self._loads)
        if "x_ref_ahead" in message and (ahead := message["x_ref_ahead"]) is not None:
            ahead = set_points_ahead(ahead, self._settings)

        newest, episode, run = self.newest, get("episode"), 0
        if episode is None or episode == []:
            episode = newest.episode if newest else 0
        else:
            episode = integer("episode", episode)
        if newest is not None:
            run = newest.run
            if episode != newest.episode:
                self._begin_episode(episode, tick, newest)
                run += 1
            elif tick == newest.tick:
                return newest
            elif tick < newest.tick:
                raise self._stale(
                    f"tick {tick} is older than tick {newest.tick}", newest.tick - tick
                )
        asked = get("law"), get("round_trip_us"), message, d, ahead
        state = State(route, as_json, arrived, tick, episode, run, x, x_ref, u_applied, *asked)
        self.newest, self._stale_ticks = state, 0
        return state

    def _stale(self, why: str, behind: int) -> WireError:
        self._stale_ticks += 1
        most = _FAR_STALE_TICKS if behind > _FAR_BEHIND else _STALE_TICKS
        self.lost_count = self._stale_ticks >= most
        return WireError("stale_tick", why)

    def _begin_episode(self, episode: int, tick: int, newest: State) -> None:
        # A straggler from the episode just left neither restarts the ticks nor continues them.
        if episode == self._episode_left and tick not in (0, 1, newest.tick + 1):
            raise self._stale(f"episode {episode} is over", 0)
        self._episode_left = newest.episode


class KeyCheck:
    """Unknown keys are ignored, but one that looks like a slip is pointed out."""

    def __init__(self, has_loads: bool = False) -> None:
        self._harmless = {*_KEYS, *["d"] * has_loads}
        self._slips: dict[Any, str] = {}

    def doubt(self, message: Message) -> str | None:
        if self._harmless.issuperset(message):
            return None
        if "d" not in self._harmless and message.get("d") not in (None, []):
            return "the state's key 'd' is ignored, because the hello had no d_scale"
        for key in message.keys() - {"d"} - self._harmless - self._slips.keys():
            if len(self._harmless) + len(self._slips) >= len(_KEYS) + _MOST_OTHER_KEYS:
                break
            if near := near_miss(key, _KEYS_THAT_MATTER):
                self._slips[key] = near
            else:
                self._harmless.add(key)
        for key, near in self._slips.items():
            if key in message and near not in message:
                return f"the state's key {shown(key)} is ignored; did you mean {near!r}?"
        return None
