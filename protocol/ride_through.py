"""Internal: the input for a tick that the controller does not serve."""

import math
from operator import add, mul, sub
from typing import Any

from protocol.alarms import FAULT_ALARMS
from protocol.glitches import is_believable_load
from protocol.input_limits import InputLimits, Window, clamped
from protocol.messages import Message, integer, vector
from protocol.readings import HISTORY_TICKS, Readings
from protocol.settings import Settings
from protocol.stepping import Stepper, fresh_memory

# A reading has fallen away at twice its recent error and this many scales more.
_FALLEN_AWAY = 3.0
# A push has to cut some error by this many scales within the patience: the time that the user
# states, or else the longer of these.
_PROGRESS, _PATIENCE_S, _PATIENCE_TICKS = 0.1, 10.0, 30


def _has_fault(alarms: Any) -> bool:
    return isinstance(alarms, list) and any(name in alarms for name in FAULT_ALARMS)


class RideThrough:
    """Applies the controller's last law, for as long as the plant seems to answer it."""

    def __init__(self, settings: Settings) -> None:
        self.readings = Readings(settings)
        self._stepping = fresh_memory(settings)
        # The law is kept as it came and read only when needed, which is seldom.
        self._law: Any = None
        self._x_ref = [0.0] * settings.n
        self._guided_u = settings.first_input.tolist()
        self._unguided_ticks = self._pushing_ticks = 0
        self._blind = False
        # Since the controller last answered: the loads believed and last read, and the law's u.
        self._loads: tuple[list[float], list[float]] | None = None
        self._wanted: list[float] = []
        # The range, narrowed by the law's own bounds.
        self._window: Window = []
        # Per state: its largest error before the link was lost, and its least during a push.
        self._usual_errors: list[float] = []
        self._least_errors: list[float] = []
        self.set_limits(settings)

    def set_limits(self, settings: Settings) -> None:
        self.limits, self.stepper = InputLimits(settings), Stepper(settings, self._stepping)
        self.readings.set_limits(settings)
        self._d_scale = settings.d_scale.tolist()
        self._hold_ticks, tick_s = settings.hold_ticks, settings.dt or 1.0
        usual = max(_PATIENCE_S / tick_s, _PATIENCE_TICKS) * tick_s
        self._patience = (settings.alarm_time or settings.response_time or usual) / tick_s

    def guided(self, control: Message, u: list[float], x_ref: list[float]) -> None:
        """The controller served this tick, and may have handed over its law or withdrawn it."""
        self._guided_u, self._usual_errors, self._pushing_ticks = u, [], 0
        self._loads, self._wanted = None, []
        mode, alarms = control.get("mode", "normal"), control.get("alarms")
        # A controller that is holding has already used up some of the ticks for that.
        self._unguided_ticks = 0 if mode in ("normal", "manual") else self._unguided_ticks + 1
        self._blind = bool(alarms) and _has_fault(alarms)
        if "law" in control:
            self._law, self._x_ref = control["law"], x_ref
            rule = self._law if isinstance(self._law, dict) else {}
            if type(rule.get("glitch_jump")) is float and type(rule.get("glitch_ticks")) is int:
                self.readings.glitch_jump = rule["glitch_jump"]
                self.readings.glitch_ticks = rule["glitch_ticks"]
        elif x_ref != self._x_ref:
            # A new set-point always asks for a law, so this controller has none for it.
            self._law = None

    def ride(self, d: list[float] | None = None) -> tuple[list[float], str]:
        """The input, before the rate limit, and the mode for the newest reading and loads."""
        x, held = self.readings.history[0]
        u = None if x is None or self._blind else self._apply_law(d)
        if u is not None and self._is_answered(u):
            self._unguided_ticks, self._wanted = 0, u
            return u, "fallback"
        self._unguided_ticks += 1
        if self._unguided_ticks > self._hold_ticks:
            return self.limits.u_safe, "safe"
        return held if u is None else self._guided_u, "hold"

    def limited(
        self, u: list[float], last: list[float], ramp: list[float] | None, mode: str, answered: bool
    ) -> list[float]:
        """What may follow the input `last`. `ramp` is the last step of a ramp to u_safe."""
        limits, stepper = self.limits, self.stepper
        if mode == "tripped":
            # A trip is the one change that does not wait for du_max.
            u = limits.u_safe
        elif mode == "safe":
            u = limits.towards_safe(last, ramp)
        else:
            u = clamped(u, limits.window(last))
        if not stepper.inputs:
            return u
        # The controller has chosen its levels already, but a reply may be the first in a while.
        stepper.note(last)
        if mode == "fallback" and not answered:
            return stepper.modulate(u)
        return stepper.admit(u, waits=mode not in ("safe", "tripped"))

    def _apply_law(self, d: list[float] | None) -> list[float] | None:
        """None without a law or a finite result."""
        law, m = self._law, len(self._guided_u)
        if law is None:
            return None
        try:
            past = [integer(name, law.get(name, 0)) for name in ("past_states", "past_inputs")]
            if max(past) >= HISTORY_TICKS:
                raise ValueError("the law looks back too far")
            centre = vector("centre", law.get("centre", self._x_ref), len(self._x_ref))
            regressor = self.readings.regressor(past[0], past[1], centre)
            for j in self.stepper.inputs if self._wanted else ():
                # Levels in place of their average would keep driving the law into its bounds.
                regressor[len(centre) * (1 + past[0]) + j :: m] = [self._wanted[j]] * past[1]
            gain = [vector("gain", row, len(regressor)) for row in law["gain"]]
            bias = vector("bias", law["bias"], m)
            u = [b + sum(map(mul, row, regressor)) for b, row in zip(bias, gain, strict=True)]
            if "load_gain" in law:
                u = list(map(add, u, self._against_loads(law, d)))
            # Nil becomes NaN, which bounds nothing.
            low, high = (vector(name, law.get(name) or [None] * m, m) for name in ("low", "high"))
        except (ValueError, TypeError, KeyError, AttributeError):
            self._law = None
            return None
        self._window = [
            (bottom if bottom > least else least, top if top < most else most)
            for bottom, top, (least, most) in zip(low, high, self.limits.range, strict=True)
        ]
        return clamped(u, self._window) if math.isfinite(sum(u)) else None

    def _against_loads(self, law: Message, d: list[float] | None) -> list[float]:
        """A load that is missing, or has jumped too far to believe, keeps its last value."""
        count = len(self._d_scale)
        then = vector("d", law["d"], count)
        read = d if d is not None and len(d) == count else [math.nan] * count
        believed, last_read = self._loads or (then, then)
        self._loads = (
            [
                now if is_believable_load(now / scale, held / scale, before / scale) else held
                for now, held, before, scale in zip(
                    read, believed, last_read, self._d_scale, strict=True
                )
            ],
            read,
        )
        change = list(map(sub, self._loads[0], then))
        rows = zip(law["load_gain"], self._guided_u, strict=True)
        return [sum(map(mul, vector("load_gain", row, count), change)) for row, _ in rows]

    def _is_answered(self, u: list[float]) -> bool:
        """False if the law wants full power for a reading that may have lost the plant."""
        errors, *earlier = self.readings.errors(self._x_ref)
        if not self._usual_errors:
            self._usual_errors = [max(each) for each in zip(*(earlier or [errors]), strict=True)]
        pushes = one_sided = False
        limits = self.limits
        for value, window, ends, safe in zip(
            u, self._window, limits.range, limits.u_safe, strict=True
        ):
            if value == window[1] > safe or value == window[0] < safe:
                pushes, one_sided = True, one_sided or safe in ends
        if not pushes:
            self._pushing_ticks = 0
            return True
        best = self._least_errors if self._pushing_ticks else errors
        if any(error < least - _PROGRESS for error, least in zip(errors, best, strict=True)):
            best, self._pushing_ticks = list(map(min, errors, best)), 0
        self._least_errors, self._pushing_ticks = best, self._pushing_ticks + 1
        # An input that can go both ways may be balancing something, and has to ride out a swing.
        pairs = zip(errors, self._usual_errors, strict=True)
        fallen = one_sided and any(error > 2 * usual + _FALLEN_AWAY for error, usual in pairs)
        return not fallen and self._pushing_ticks <= self._patience
