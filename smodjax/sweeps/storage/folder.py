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
from smodjax.sweeps.grid import (
    AXES,
    Cell,
    Config,
    SweepSettings,
    cells_of,
    count_of,
    lacking,
    stride_of,
)
from smodjax.sweeps.outcomes import FIGURES, TRACE_COLUMNS, Trace, outcome_of, run_of, trace_table
from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import fingerprints, tables
from smodjax.sweeps.storage.fingerprints import Print

FORMAT_VERSION = 3
CONFIG, RUNS, PARTIAL = "config.json", "runs.csv", "runs.partial.csv"
TRACES, PARTIAL_TRACES = "traces.csv", "traces.partial.csv"
COMPUTED = ("target", "objective_at_start")  # these may differ by rounding between machines
_GROWING = (*AXES, "seeds", "options", "takes", "batches")
_ABSENT_IN_FORMAT_1: SweepSettings = {"record": None, "metrics": []}
_ADVICE = "Choose another folder, or ask to overwrite (--overwrite)."


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Loads a sweep's folder, finished or not."""
    config, runs, recorded = _load(Path(folder))
    metrics, options = (config["settings"].get(name, ()) for name in ("metrics", "options"))
    return Results(config, runs, trace_table(recorded, metrics, options))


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
        if version in (1, 2, FORMAT_VERSION):
            operator.itemgetter(*AXES, "seeds", "epochs", "samples")(config["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the configuration of a sweep: {error!r}.") from None
    if version not in (1, 2, FORMAT_VERSION):
        raise ValueError(
            f"{path} has format {version}, and this smodjax reads up to {FORMAT_VERSION}: upgrade."
        )
    return config


def _write_config(folder: Path, config: Config) -> None:
    output.write(folder / CONFIG, json.dumps(config, indent=2) + "\n")


def continues(saved: SweepSettings, asked: SweepSettings) -> bool:
    """Whether only what their functions compute could tell the two sweeps apart."""
    given = {name: x for name, x in asked.items() if name not in COMPUTED}
    return bool(saved) and not _differences(saved, given, [])


def _differences(saved: SweepSettings, asked: SweepSettings, changed: list[str]) -> list[str]:
    """What tells two sweeps apart, less what may only follow from the rest.

    One grid may lie within the other.
    """
    saved = _ABSENT_IN_FORMAT_1 | saved

    def same(name: str) -> bool:
        a, b = saved.get(name), asked[name]
        if name in COMPUTED and isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=1e-10 if asked["dtype"] == "float64" else 1e-5)
        return a == b

    names = [name for name in asked if name not in _GROWING and not same(name)]
    causes = [name for name in names if name not in COMPUTED]
    if not causes and (here := lacking(asked, saved)) and (there := lacking(saved, asked)):
        return [f"it lacks {there[0]}, and to grow it the call must keep {' and '.join(here)}"]
    if changed and not causes:  # the methods' steps change with the loss
        changed = (
            changed[:1] if changed[0] in (fingerprints.LOSS, fingerprints.DERIVATIVE) else changed
        )
        return [f"{name} computes something else here" for name in changed]
    causes = causes or names
    return [f"{name} is {saved.get(name)} there and {asked[name]} here" for name in causes]


class Folder:
    """Saves the runs of one sweep as they finish, and keeps other processes out meanwhile.

    Traces are written before their runs, so a run that is in the folder has its trace there. The
    folder's grid is the larger of the one that it had and the one that is asked for.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.traces: dict[Cell, Trace] = {}  # those that `open` found
        self._lock = filelock.FileLock(path / ".lock", blocking=False)
        self._lines: dict[Cell, str] = {}
        self._trace_lines: dict[Cell, str] = {}
        self._settings: SweepSettings = {}
        self._unsaved = False
        self._next_save = 0.0

    def open(
        self, config: Config, overwrite: bool, prints: Mapping[str, Print] | None = None
    ) -> list[Run]:
        """Starts the sweep, or resumes it and returns the runs that it has finished.

        `prints` are the sweep's fingerprints on the folder's grid, if that is another.
        """
        output.make_folder(self.path)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise OSError(f"Another sweep is writing to {self.path}.") from None
        except OSError as error:
            raise OSError(f"Cannot write in {self.path}: {error.strerror}.") from None
        self._settings = config.get("settings", {})
        names = (RUNS, PARTIAL, TRACES, PARTIAL_TRACES, *FIGURES, CONFIG)
        present = [name for name in names if (self.path / name).exists()]
        if overwrite:
            for name in present:
                (self.path / name).unlink()
        elif CONFIG in present:
            return self._resume(config, prints or config.get("fingerprints", {}))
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
        """Writes runs.csv and traces.csv, in the order of the grid, if no run of it is missing.

        If they are there they hold every run, and are left as a user may have saved them.
        """
        self._remember([run for run in runs if run.cell not in self._lines], {})
        if len(self._lines) < count_of(self._settings):
            return
        if not (self.path / RUNS).exists():
            self._write(RUNS, TRACES, list(cells_of(self._settings)))
        self._unsaved = False
        for name in (PARTIAL, PARTIAL_TRACES):
            (self.path / name).unlink(missing_ok=True)

    def close(self) -> None:
        try:
            self._save()
        finally:
            self._lock.release()

    def _resume(self, config: Config, prints: Mapping[str, Print]) -> list[Run]:
        saved, asked = _read_config(self.path / CONFIG), config["settings"]
        before = saved.get("fingerprints", {})
        changed = fingerprints.differing(before, prints, asked["dtype"])
        if differences := _differences(saved["settings"], asked, changed):
            raise ValueError(
                f"{self.path} holds another sweep: {'; '.join(differences)}. {_ADVICE}"
            )
        _, runs, self.traces = _load(self.path)
        if asked.get("record"):
            runs = [run for run in runs if run.cell in self.traces]
        grows = bool(lacking(saved["settings"], asked))
        learns = not lacking(asked, saved["settings"]) and bool(prints.keys() - before.keys())
        self._settings = asked if grows or learns else saved["settings"]
        # As this grid writes them: 1 may have become 1.0.
        cells = {cell: cell for cell in cells_of(self._settings)}
        options = self._settings.get("options", ())
        runs = [run_of(cells[run.cell], options, outcome_of(run)) for run in runs]
        self._remember(runs, {cells[cell]: trace for cell, trace in self.traces.items()})
        if len(runs) < len(cells) or not (self.path / RUNS).exists():
            # Lines may have been removed from a finished file: those runs are made again. In this
            # order the folder can be read at every moment, since more columns do no harm.
            self._write(PARTIAL, PARTIAL_TRACES, self._lines)
            for name in (RUNS, TRACES):
                (self.path / name).unlink(missing_ok=True)
            if grows or learns:
                notes = (grows and config["notes"]) or saved.get("notes", {})
                _write_config(self.path, config | {"notes": notes})
        return runs

    def _remember(self, runs: list[Run], recorded: Mapping[Cell, Trace]) -> None:
        options = self._settings.get("options", ())
        for cell, trace in recorded.items():
            self._trace_lines[cell] = tables.trace_lines(cell, trace, options)
        for run in runs:
            self._lines[run.cell] = tables.lines([run_of(run.cell, options, outcome_of(run))])

    def _save(self) -> None:
        if self._unsaved:
            began = time.monotonic()
            self._write(PARTIAL, PARTIAL_TRACES, self._lines)
            self._unsaved = False
            # The files are rewritten whole, so huge ones are saved less often: 5% of the time.
            self._next_save = began + 20 * (time.monotonic() - began)

    def _write(self, runs_name: str, traces_name: str, cells: Iterable[Cell]) -> None:
        options = self._settings.get("options", ())
        if self._settings.get("record"):
            header = tables.lines([(*TRACE_COLUMNS, *self._settings["metrics"], *options)])
            body = "".join(self._trace_lines[cell] for cell in cells)
            output.write(self.path / traces_name, header + body)
        body = "".join(self._lines[cell] for cell in cells)
        output.write(self.path / runs_name, tables.lines([(*Run._fields, *options)]) + body)
