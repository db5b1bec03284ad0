"""What a controller has learned, and how its last search went. Nothing here changes it."""

from dataclasses import dataclass

import numpy as np

from controller_service import margins
from controller_service.adaptive import knowledge
from controller_service.adaptive.auto import AutoMethod
from controller_service.core import tick as io
from controller_service.laws import law_of
from controller_service.margins import Margins
from controller_service.methods import registry
from controller_service.response import Response, describe
from protocol.arrays import Array
from protocol.law import Law
from protocol.settings import Settings, StartingModel


@dataclass(frozen=True, eq=False)
class Model:
    """x′ ≈ A x + B u + c, with one standard deviation of each entry of A (n, n) and B (n, m).

    Lags and dead time that `auto` has learned are folded in: it has their steady state, and about
    their speed. `Controller.learned` has them in full.
    """

    A: Array
    B: Array
    c: Array
    A_std: Array
    B_std: Array


class Readouts:
    """Internal: a part of `Controller`."""

    settings: Settings
    _method: registry.Method
    _loop: io.Loop
    _cells: memoryview

    @property
    def model(self) -> Model:
        """The estimate behind the last input, before optimism."""
        return Model(*(getattr(self._loop, name).copy() for name in Model.__annotations__))

    @property
    def learned(self) -> StartingModel | None:
        """All that is known of the plant, fit for the `model` setting. None until anything is."""
        method = self._method
        return method.learned() if isinstance(method, AutoMethod) else method.loop.learned()

    @property
    def noise(self) -> Array:
        """The deviation (n,) of each sensor. Only `auto` measures it; otherwise it is NaN."""
        method = self._method
        return method.noise() if isinstance(method, AutoMethod) else np.full(self._loop.n, np.nan)

    @property
    def response(self) -> Response | None:
        """What has been learned, as gain, response time, dead time and noise. None while the data
        cannot tell."""
        learned, method = self.learned, self._method
        if learned is None:
            return None
        if isinstance(method, AutoMethod) and knowledge.uses_lags(method):
            units = method.scaling.x_unit[:, None] / method.scaling.u_unit
            gain_std = units * knowledge.lag_gain_std(method.lag.learner)
        else:
            gain_std = knowledge.frame_gain_std(self._loop)
        return describe(learned, self.noise, self.settings.dt, gain_std)

    @property
    def ready(self) -> bool:
        """Whether the model is known well enough to control at full strength."""
        method, loop = self._method, self._loop
        if isinstance(method, AutoMethod) and knowledge.uses_lags(method):
            return bool(method.lag.pilot.trial.ready and method.lag.learner.has_law)
        needed = min(loop.m, loop.n - int(self.settings.x_free.sum()))
        return bool(loop.has_law) and knowledge.answering_states(loop) >= max(needed, 1)

    @property
    def phase(self) -> str | None:
        """What `auto` is doing: "hold", "probe", "control" or "recover". None for other methods."""
        method = self._method
        return knowledge.phase(method).name.lower() if isinstance(method, AutoMethod) else None

    @property
    def margins(self) -> Margins | None:
        """Of the law in force, on the learned model. None without a law."""
        method, terms = self._method, (self.settings.dt or 1.0, self.settings.max_sensitivity)
        if isinstance(method, AutoMethod) and knowledge.uses_lags(method):
            learner = method.lag.learner
            sensitivity = knowledge.lag_sensitivity(learner)
            return (
                margins.from_sensitivity(*sensitivity, *terms)
                if learner.has_law and learner.law.converged
                else None
            )
        learned, law = self.learned, self.law
        return None if learned is None or law is None else margins.of_law(learned, law, *terms)

    @property
    def law(self) -> Law | None:
        """The last good feedback law, free of exploration. None without one for this set-point."""
        return law_of(self._loop)

    @property
    def changes(self) -> int:
        """How many changes of the plant have been detected. Only `auto` looks for them."""
        return int(self._cells[io.CHANGES])

    @property
    def prediction_error(self) -> float:
        """How far the last learned reading lay from its prediction: rms, in units of x_scale."""
        return self._cells[io.PREDICTION_ERROR]

    @property
    def models_tried(self) -> int:
        """How many models the last step's search scored."""
        return int(self._cells[io.TRIED])

    @property
    def work(self) -> int:
        """How many optional units of search the last step had time for."""
        return int(self._cells[io.WORK])

    @property
    def search_complete(self) -> bool:
        """Whether the last step's search ran to its end within the budget."""
        return self.work == self._method.units

    @property
    def look_ahead(self) -> int:
        """How many rows of `x_ref_ahead` the next step can use. 0 if it refuses them."""
        return self._method.sight() if isinstance(self._method, AutoMethod) else 0
