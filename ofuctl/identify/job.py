"""`ofuctl identify` from file to result."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.response import Response, describe
from ofuctl.identify.choice import Choice, FreeRun, choose_model
from ofuctl.identify.excitation import excitation_problems, model_problems
from ofuctl.identify.fit import HORIZON, Fit, Score, fit_model
from ofuctl.identify.glitches import remove_glitches
from ofuctl.identify.logs.reader import TableReader
from ofuctl.identify.logs.table import LogOptions, open_table
from ofuctl.identify.outputs import config_text, save_as, save_here, signal_settings
from ofuctl.identify.recorded import is_export, read_export, read_recording
from ofuctl.identify.samples import Samples
from ofuctl.recordings.reader import Recording
from protocol.errors import InputError
from protocol.settings import StartingModel


@dataclass
class Identification:
    source: Path
    samples: Samples
    fit: Fit
    choice: Choice
    response: Response
    load_response: Response | None
    input_problems: list[str]
    model_problems: list[str]

    @property
    def model(self) -> StartingModel:
        """The one to save. The fits count loads among the inputs, and this keeps them apart."""
        return self.choice.model.with_inputs(self.samples.m)

    @property
    def doubts(self) -> list[str]:
        return self.input_problems + self.model_problems

    def save(self, out: Path | None, force: bool, plot: bool) -> dict[str, Path]:
        """Write the config and the plot, and return their paths by suffix."""
        text = config_text(self.samples, self.model, self.source.name, self.doubts)
        files = {".toml": text.encode()}
        if plot:
            from ofuctl.identify.plot import draw

            title = self.source.name.encode(errors="replace").decode()
            files[".png"] = draw(self.samples, self.fit, self.choice.free_run, title)
        if out is None:
            return save_here(self.source.stem, files, self.samples.notes)
        if out.exists() and out.samefile(self.source):
            raise InputError(f"--out names the log itself, {out}")
        return save_as(out, files, force)

    def as_dict(self) -> dict[str, Any]:
        samples, fit, model = self.samples, self.fit, self.model
        plain, m = fit.plain.with_inputs(samples.m), samples.m
        return {
            "A": plain.A,
            "B": plain.B,
            "c": plain.c,
            "D": plain.D,
            "model": model.as_dict(),
            "rows": samples.rows,
            "rows_fitted": len(fit.regression.rows),
            "gaps": samples.gaps,
            "dt": samples.dt,
            "states": samples.state_names,
            "inputs": samples.input_names[:m],
            "loads": samples.input_names[m:],
            **signal_settings(samples),
            "past_states": len(model.A_past),
            "past_inputs": len(model.B_past),
            "stride": model.stride,
            "delay": model.delay,
            "fitted_by": "simulation" if self.choice.by_simulation else "least squares",
            "response": self.response.as_dict(),
            "load_response": self.load_response and self.load_response.as_dict(),
            "free_run": _tested(self.choice.free_run),
            "free_run_per_tick": _tested(self.choice.per_tick_run),
            "held_out": _scored(fit.one_step, 1),
            "held_out_ahead": fit.ahead and _scored(fit.ahead, HORIZON),
            "input_rich": not self.input_problems,
            "warnings": self.doubts,
            "notes": samples.notes,
        }


def read_samples(path: Path, options: LogOptions) -> Samples:
    """From a recording or its export, or from a log, whose columns must be named."""
    if path.is_file() and Recording.is_recording(path):
        return read_recording(path, options)
    table = open_table(path, options)
    if is_export(table) and (samples := read_export(table, options)).follows.any():
        return samples
    if not (options.states and options.inputs):
        raise InputError("a log needs --states and --inputs, such as --states T1,T2 --inputs 2,3")
    return TableReader(table, options).samples()


def identify(source: Path, samples: Samples, past_samples: bool = True) -> Identification:
    remove_glitches(samples)
    with np.errstate(over="ignore", invalid="ignore"):
        fit = fit_model(samples, past_samples)
        _require_finite(fit.model, source)
        choice = choose_model(samples, fit, past_samples)
        _require_finite(choice.model, source)
    m, both = samples.m, describe(choice.model, choice.noise, samples.dt)
    response, of_loads = _part(both, slice(m)), _part(both, slice(m, None))
    excitation = excitation_problems(samples, fit, choice)
    of_inputs = [problem for problem in excitation[:m] if problem]
    others = [problem for problem in excitation[m:] if problem]
    others += model_problems(samples, fit, choice, response)
    return Identification(
        source,
        samples,
        fit,
        choice,
        response,
        of_loads if samples.loads else None,
        of_inputs,
        others,
    )


def _part(response: Response, columns: slice) -> Response:
    figures = ("gain", "gain_std", "slope", "response_time", "dead_time")
    return replace(response, **{name: getattr(response, name)[:, columns] for name in figures})


def _require_finite(model: StartingModel, source: Path) -> None:
    if not all(np.isfinite(part).all() for part in vars(model).values()):
        raise InputError(f"the numbers in {source} are too far apart in size to fit a model to")


def _tested(run: FreeRun | None) -> dict[str, Any] | None:
    if run is None:
        return None
    return {
        "from_row": run.first_held_out + 1,
        "rms": run.score.model,
        "mean_rms": run.score.baseline,
        "ratio": run.score.ratio,
    }


def _scored(score: Score, steps: int) -> dict[str, Any]:
    return {
        "steps": steps,
        "rms": score.model,
        "nothing_changes_rms": score.baseline,
        "ratio": score.ratio,
    }
