"""Internal: feeding a recording through the Controller again, to confirm every input."""

from dataclasses import dataclass, field

import numpy as np

from controller_service import Controller
from controller_service.frame import FrameLayout
from controller_service.recording import provenance
from controller_service.recording.file_format import Table
from ofuctl.recordings.reader import Effect, Recording, Stretch
from protocol.arrays import Array
from protocol.errors import InputError


@dataclass
class Difference:
    tick: int
    episode: int
    recorded: list[float]
    replayed: list[float]


@dataclass
class Replay:
    """`unchecked` ticks lie between a loss and the next snapshot, where no replay can start.

    `other_release` says that the failure is due to a controller other than the recording's.
    """

    confirmed: int = 0
    unchecked: int = 0
    difference: Difference | None = None
    failure: str | None = None
    other_release: bool = False
    notes: list[str] = field(default_factory=list)


def as_frames(ticks: Table, layout: FrameLayout) -> Array:
    """The ticks (k,) as the frames (k, size) that `Controller.repeat` takes."""
    frames = np.zeros((len(ticks), layout.size))
    for name in layout.shapes.keys() & set(ticks.dtype.names or ()):
        frames[:, getattr(layout, name)] = ticks[name].reshape(len(ticks), -1)
    return frames


def extras_of(stretch: Stretch) -> list[Array | None]:
    """What each tick used beyond its frame."""
    return [stretch.extras.get(time_ns) for time_ns in stretch.ticks["time_ns"].tolist()]


def replay(recording: Recording) -> Replay:
    """Stops at the first input that differs in any bit."""
    result = _confirm(recording)
    if result.failure is None:
        result.notes += recording.caveats()
        if recording.damaged:
            result.failure = "the file is damaged, so not every tick could be confirmed"
        elif not result.confirmed:
            result.failure = "the file holds no snapshot from which to start"
    elif changed := provenance.differences(recording.made_with):
        if release := provenance.other_release(recording.made_with):
            result.other_release = True
            result.failure = (
                f"this recording was made by {release}, whose controller differs from this one, "
                "so its inputs cannot be repeated here"
            )
        result.notes.append(
            f"The recording was made with {', '.join(changed)}. Only the same software on the same "
            "kind of processor repeats every bit. Report, export and replay --set still work on it."
        )
    return result


def _confirm(recording: Recording) -> Replay:
    controller = Controller(recording.settings)
    layout = FrameLayout(recording.settings.n, recording.settings.m)
    result, in_step = Replay(), False
    for stretch in recording.stretches():
        ticks = stretch.ticks
        if stretch.snapshot is not None:
            settings, snapshot = stretch.snapshot
            try:
                controller = Controller(settings)
                controller.restore(snapshot)
            except InputError as error:
                foreign = provenance.differences(recording.made_with)
                reason = "its snapshot does not fit this ofuctl" if foreign else error
                result.failure = f"cannot start at tick {ticks['tick'][0]}: {reason}"
                return result
        in_step = stretch.snapshot is not None or (in_step and not stretch.after_gap)
        if not in_step:
            result.unchecked += len(ticks)
            continue
        for effect in stretch.effects:
            _repeat_action(controller, effect)
        replayed = np.array([*map(controller.repeat, as_frames(ticks, layout), extras_of(stretch))])
        differs = (replayed.view(np.uint64) != ticks["u"].view(np.uint64)).any(axis=1)
        if differs.any():
            row = int(differs.argmax())
            tick, episode = int(ticks["tick"][row]), int(ticks["episode"][row])
            recorded = ticks["u"][row].tolist()
            result.confirmed += row
            result.difference = Difference(tick, episode, recorded, replayed[row].tolist())
            result.failure = f"tick {tick}{f' of episode {episode}' if episode else ''} differs"
            return result
        result.confirmed += len(ticks)
    return result


def _repeat_action(controller: Controller, effect: Effect) -> None:
    """In the service's order."""
    if effect.settings is not None:
        controller.retune(effect.settings)
    if effect.forget:
        controller.forget()
    if effect.frozen != controller.frozen:
        (controller.freeze if effect.frozen else controller.learn)()
    if effect.manual != (None if controller.manual is None else list(controller.manual)):
        controller.set_manual(effect.manual)
