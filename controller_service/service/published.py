"""What goes out, in forms that programs of release 0.1 still accept."""

from protocol.messages import Message
from protocol.settings import Settings

_SETTINGS_OF_0_1 = frozenset(
    (
        *("n", "m", "dt", "method", "Q", "R", "x_scale", "u_min", "u_max", "du_max", "u_safe"),
        *("x_min", "x_max", "model", "horizon", "budget", "seed", "hold_ticks", "epoch", "window"),
        *("ridge", "candidates", "perturbation", "depth", "delta", "noise_bound", "offset"),
        *("variation_budget", "optimism", "probing", "detect_changes", "past_samples"),
    )
)
_MODEL_OF_0_1 = frozenset(("A", "B", "c", "A_past", "B_past"))


def for_welcome(settings: Settings) -> Message:
    """A `Link` of release 0.1 refuses a welcome whose `model` has a stride, a delay or loads."""
    in_force, model = settings.as_dict(), settings.model
    if model is None or _MODEL_OF_0_1.issuperset(in_force["model"]):
        return {"settings": in_force}
    folded = {name: part.tolist() for name, part in zip("ABc", model.folded(), strict=True)}
    return {"settings": in_force | {"model": folded}, "block_model": in_force["model"]}


def for_telemetry(welcome: Message) -> Message:
    """`ofuctl watch` of release 0.1 refuses telemetry whose settings hold a name new to it."""
    settings = dict(welcome["settings"])
    hints = {name: settings.pop(name) for name in list(settings) if name not in _SETTINGS_OF_0_1}
    return welcome | {"settings": settings, "hints": hints}


def without_manual(control: Message) -> Message:
    """A rig of release 0.1 throws away a reply whose mode is new to it."""
    texts = ("manual: an operator has set the input", control.get("warning"))
    return control | {"mode": "normal", "manual": True, "warning": "; ".join(filter(None, texts))}
