"""Running many independent runs, here or on a Dask cluster, and keeping each one that finishes."""

import hashlib
import json
import signal
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, parallel_config

from plant_sim import Scenario
from protocol.errors import InputError, RunError
from protocol.extras import import_extra

Result = dict[str, Any]
Key = TypeVar("Key")
# Given a label, the number of runs and how many are done, it yields what to call after each run.
Progress = Callable[[str, int, int], AbstractContextManager[Callable[[], None]]]

_STORE_VERSION = 1
_CONNECT_TIMEOUT_S = 10
# The rest of the source cannot change a result, so editing it keeps finished runs.
_UNRELATED_PARTS = {"cli", "service", "recording", "watch", "report", "bridge", "pages", "results"}


@dataclass(frozen=True)
class Job:
    """One run: `function(**arguments, seed=seed)` for each seed.

    The arguments are plain data or scenarios, and the result depends on nothing else.
    """

    function: Callable[..., Result]
    arguments: Mapping[str, Any]
    seeds: Sequence[int]

    def keys(self) -> list[str]:
        recipe = [_code_digest(), self.function.__qualname__, self.arguments]
        digest = hashlib.sha256(json.dumps(recipe, sort_keys=True, default=_identity).encode())
        return [f"{digest.hexdigest()[:32]}-{seed}" for seed in self.seeds]


def silent(label: str, total: int, done: int) -> AbstractContextManager[Callable[[], None]]:
    return nullcontext(lambda: None)


class Runner:
    """Runs jobs in parallel. Only this process writes, so workers need no shared disk."""

    def __init__(self, store: sqlite3.Connection, progress: Progress) -> None:
        self._store = store
        self._progress = progress
        self.computed = 0
        self.reused = 0

    def run(self, label: str, jobs: Mapping[Key, Job]) -> dict[Key, list[Result]]:
        """The results of each job in the order of its seeds, computing only what is not stored."""
        keys = {name: job.keys() for name, job in jobs.items()}
        wanted = {
            key: (job, seed)
            for name, job in jobs.items()
            for key, seed in zip(keys[name], job.seeds, strict=True)
        }
        missing = [key for key in wanted if self._stored(key) is None]
        self.reused += len(wanted) - len(missing)
        with self._progress(label, len(wanted), len(wanted) - len(missing)) as advance:
            calls = (
                delayed(_run)(key, job.function, job.arguments, seed, _code_digest())
                for key in missing
                for job, seed in [wanted[key]]
            )
            for key, result in Parallel(return_as="generator_unordered")(calls) if missing else ():
                with self._store:
                    self._store.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", (key, result))
                self.computed += 1
                advance()
        return {name: [json.loads(self._stored(key)) for key in keys[name]] for name in jobs}

    def _stored(self, key: str) -> Any:
        row = self._store.execute("SELECT result FROM runs WHERE key = ?", (key,)).fetchone()
        return row and row[0]


@contextmanager
def open_runner(
    folder: Path,
    processes: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Iterator[Runner]:
    """A runner that keeps its runs in `folder`. It uses every core, or the cluster's workers."""
    with ExitStack() as stack:
        if scheduler is None:
            # Ctrl-C reaches the workers too; this process ends them, without their tracebacks.
            deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            stack.enter_context(parallel_config("loky", n_jobs=processes or -1, **deaf))
        else:
            stack.enter_context(_connect(scheduler))
            stack.enter_context(parallel_config("dask", n_jobs=-1))
        store = _open_store(folder / "runs.sqlite")
        stack.callback(store.close)
        try:
            yield Runner(store, progress)
        except BrokenExecutor:
            raise RunError(
                f"a worker process died; the finished runs are kept in {folder}"
            ) from None


def _connect(scheduler: str) -> Any:
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a Dask scheduler's address: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answered at {scheduler}") from None


def _open_store(path: Path) -> sqlite3.Connection:
    try:
        store = sqlite3.connect(path)
        if store.execute("PRAGMA user_version").fetchone()[0] > _STORE_VERSION:
            raise InputError(f"{path} was written by a newer ofuctl; choose another --out")
        # With a write-ahead log a commit survives a kill, and does not wait for the disk.
        store.executescript(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
            PRAGMA user_version = {_STORE_VERSION};
            CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, result TEXT NOT NULL);"""
        )
    except sqlite3.DatabaseError as error:
        raise InputError(f"cannot use {path} ({error}); delete it to start afresh") from None
    return store


def _run(
    key: str, function: Callable[..., Result], arguments: Mapping[str, Any], seed: int, code: str
) -> tuple[str, str]:
    if code != _code_digest():
        raise RunError("a worker has another version of ofuctl, NumPy or Numba than this process")
    return key, json.dumps(function(**arguments, seed=seed))


def _identity(value: object) -> object:
    """What decides a scenario's runs: its tables, and the FMU or Python file that they name."""
    if not isinstance(value, Scenario):
        return str(value)
    table = value.model_dump(serialize_as_any=True, exclude={"name", "description", "folder"})
    named = [str(part) for part in table["plant"].values() if isinstance(part, str | Path)]
    modules = [name.rpartition(":")[0] for name in named if ":" in name]
    sources = [f"{module.replace('.', '/')}.py" for module in modules]
    paths = [value.folder / name for name in (*named, *modules, *sources)]
    return table, [hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()]


@cache
def _code_digest() -> str:
    """Changes whenever the code behind a result does, so that a stale run is never reused."""
    digest = hashlib.sha256(f"{version('numpy')} {version('numba')}".encode())
    for package in ("protocol", "plant_sim", "controller_service", "ofuctl"):
        root = Path(import_module(package).__path__[0])
        for path in sorted([*root.rglob("*.py"), *root.rglob("*.toml")]):
            if _UNRELATED_PARTS.isdisjoint(path.relative_to(root).parts):
                digest.update(path.read_bytes())
    return digest.hexdigest()
