"""The result folder of a sweep. docs/sweeps.md describes its format."""

import json
import math
import operator
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import filelock

from smodjax._support import output
from smodjax.sweeps.grid import AXES, Cell, Config, SweepSettings, stride_of
from smodjax.sweeps.outcomes import FIGURES, TRACE_COLUMNS, Trace, trace_table
from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import fingerprints, tables

FORMAT_VERSION = 2
CONFIG, RUNS, PARTIAL = "config.json", "runs.csv", "runs.partial.csv"
TRACES, PARTIAL_TRACES = "traces.csv", "traces.partial.csv"
COMPUTED = ("target", "objective_at_start")  # these may differ by rounding between machines
_ABSENT_IN_FORMAT_1: SweepSettings = {"record": None, "metrics": []}
_ADVICE = "Choose another folder, or ask to overwrite (--overwrite)."


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Loads a sweep's folder, finished or not."""
    config, runs, recorded = _load(Path(folder))
    return Results(config, runs, trace_table(recorded, config["settings"].get("metrics", ())))


def saved_settings(folder: Path) -> SweepSettings:
    """Those of the sweep in the folder, if any. `Folder.open` says what is wrong with it."""
    try:
        return _read_config(folder / CONFIG)["settings"]
    except (OSError, ValueError):
        return {}


def _load(folder: Path) -> tuple[Config, list[Run], dict[Cell, Trace]]:
    config = _read_config(folder / CONFIG)
    settings = config["settings"]
    path = _first(folder, RUNS, PARTIAL)
    runs = tables.read_runs(path, settings, path.name == PARTIAL) if path else []
    if not settings.get("record"):
        return config, runs, {}
    path = _first(folder, TRACES, PARTIAL_TRACES)
    found: dict[Cell, Trace] = {}
    if path:
        found = tables.read_traces(path, settings, path.name == PARTIAL_TRACES)
    recorded: dict[Cell, Trace] = {}
    for run in runs:
        steps = [*range(0, run.iterations, stride_of(settings, run.batch_size)), run.iterations]
        if run.cell in found and found[run.cell][:, 0].tolist() == steps:
            recorded[run.cell] = found[run.cell]
    if len(recorded) < len(runs):
        warnings.warn(
            f"{folder} lacks all or part of the traces of {len(runs) - len(recorded)} runs. "
            "Resuming the sweep runs those again.",
            stacklevel=3,
        )
    return config, runs, recorded


def _first(folder: Path, *names: str) -> Path | None:
    return next((folder / name for name in names if (folder / name).exists()), None)


def _read_config(path: Path) -> Config:
    if not path.is_file():
        raise FileNotFoundError(f"{path.parent} holds no sweep: it has no {CONFIG}.")
    try:
        config = json.loads(path.read_bytes())
        version = config["format_version"]
        if version in (1, FORMAT_VERSION):
            operator.itemgetter(*AXES, "seeds", "epochs", "samples")(config["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the configuration of a sweep: {error!r}.") from None
    if version not in (1, FORMAT_VERSION):
        raise ValueError(
            f"{path} has format {version}, and this smodjax reads up to {FORMAT_VERSION}: upgrade."
        )
    return config


def _write_config(folder: Path, config: Config) -> None:
    output.write(folder / CONFIG, json.dumps(config, indent=2) + "\n")


def _differences(saved: SweepSettings, asked: SweepSettings, changed: list[str]) -> list[str]:
    """What tells two sweeps apart, less what may only follow from the rest."""
    saved = _ABSENT_IN_FORMAT_1 | saved

    def same(name: str) -> bool:
        a, b = saved.get(name), asked[name]
        if name in COMPUTED and isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=1e-10 if asked["dtype"] == "float64" else 1e-5)
        return a == b

    names = [name for name in asked if not same(name)]
    causes = [name for name in names if name not in COMPUTED]
    if changed and not causes:  # the methods' steps change with the loss
        changed = (
            changed[:1] if changed[0] in (fingerprints.LOSS, fingerprints.DERIVATIVE) else changed
        )
        return [f"{name} computes something else here" for name in changed]
    causes = causes or names
    return [f"{name} is {saved.get(name)} there and {asked[name]} here" for name in causes]


class Folder:
    """Saves the runs of one sweep as they finish, and keeps other processes out meanwhile.

    Traces are written before their runs, so a run that is in the folder has its trace there.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.traces: dict[Cell, Trace] = {}  # those that `open` found
        self._lock = filelock.FileLock(path / ".lock", blocking=False)
        self._lines: dict[Cell, str] = {}
        self._trace_lines: dict[Cell, str] = {}
        self._metrics: list[str] = []
        self._unsaved = False
        self._next_save = 0.0

    def open(self, config: Config, overwrite: bool) -> list[Run]:
        """Starts the sweep, or resumes it and returns the runs that it has finished."""
        output.make_folder(self.path)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise OSError(f"Another sweep is writing to {self.path}.") from None
        except OSError as error:
            raise OSError(f"Cannot write in {self.path}: {error.strerror}.") from None
        self._metrics = config.get("settings", {}).get("metrics", [])
        names = (RUNS, PARTIAL, TRACES, PARTIAL_TRACES, *FIGURES, CONFIG)
        present = [name for name in names if (self.path / name).exists()]
        if overwrite:
            for name in present:
                (self.path / name).unlink()
        elif CONFIG in present:
            return self._resume(config)
        elif present:
            raise ValueError(f"{self.path} already holds {present[0]}, and no {CONFIG}. {_ADVICE}")
        _write_config(self.path, config)
        return []

    def add(self, runs: list[Run], recorded: Mapping[Cell, Trace] | None = None) -> None:
        self._remember(runs, recorded or {})
        self._unsaved |= bool(runs)
        if time.monotonic() >= self._next_save:
            self._save()

    def finish(self, runs: list[Run]) -> None:
        """Writes runs.csv and traces.csv, in the order of `runs`.

        If they are there they hold every run, and are left as a user may have saved them.
        """
        if not (self.path / RUNS).exists():
            self._write(RUNS, TRACES, [run.cell for run in runs])
        self._unsaved = False
        for name in (PARTIAL, PARTIAL_TRACES):
            (self.path / name).unlink(missing_ok=True)

    def close(self) -> None:
        try:
            self._save()
        finally:
            self._lock.release()

    def _resume(self, config: Config) -> list[Run]:
        saved = _read_config(self.path / CONFIG)
        before, now = (each.get("fingerprints", {}) for each in (saved, config))
        changed = fingerprints.differing(before, now, config["settings"]["dtype"])
        differences = _differences(saved["settings"], config["settings"], changed)
        if differences:
            raise ValueError(
                f"{self.path} holds another sweep: {'; '.join(differences)}. {_ADVICE}"
            )
        _, runs, self.traces = _load(self.path)
        if saved["settings"].get("record"):
            runs = [run for run in runs if run.cell in self.traces]
        self._remember(runs, self.traces)
        if not (Results(saved, runs).complete and (self.path / RUNS).exists()):
            # Lines may have been removed from a finished file: those runs are made again.
            self._unsaved = bool(runs)
            self._save()
            for name in (RUNS, TRACES):
                (self.path / name).unlink(missing_ok=True)
            if now.keys() - before.keys():  # from here on all its functions are known
                _write_config(self.path, config | {"notes": saved.get("notes", {})})
        return runs

    def _remember(self, runs: list[Run], recorded: Mapping[Cell, Trace]) -> None:
        for cell, trace in recorded.items():
            self._trace_lines[cell] = tables.trace_lines(cell, trace)
        self._lines.update((run.cell, tables.lines([run])) for run in runs)

    def _save(self) -> None:
        if self._unsaved:
            began = time.monotonic()
            self._write(PARTIAL, PARTIAL_TRACES, self._lines)
            self._unsaved = False
            # The files are rewritten whole, so huge ones are saved less often: 5% of the time.
            self._next_save = began + 20 * (time.monotonic() - began)

    def _write(self, runs_name: str, traces_name: str, cells: Iterable[Cell]) -> None:
        if self._trace_lines:
            header = tables.lines([(*TRACE_COLUMNS, *self._metrics)])
            body = "".join(self._trace_lines[cell] for cell in cells)
            output.write(self.path / traces_name, header + body)
        body = "".join(self._lines[cell] for cell in cells)
        output.write(self.path / runs_name, tables.lines([Run._fields]) + body)
