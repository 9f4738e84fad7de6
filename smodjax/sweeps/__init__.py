"""Sweeps over method x batch size x momentum x step size x seed."""

import sys

from smodjax.sweeps.engine import devices, gram_path, path, program  # noqa: F401
from smodjax.sweeps.engine.devices import cores, is_leader, join_processes
from smodjax.sweeps.grid import SCHEDULES
from smodjax.sweeps.methods import NAMES as METHOD_NAMES
from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import load_results, saved_settings
from smodjax.sweeps.sweep import sweep

__all__ = [
    "METHOD_NAMES",
    "SCHEDULES",
    "Results",
    "Run",
    "cores",
    "is_leader",
    "join_processes",
    "load_results",
    "saved_settings",
    "sweep",
]

# The import paths under which the first release had these modules.
paths = path
for _name in ("devices", "gram_path", "paths", "program"):
    sys.modules[f"{__name__}.{_name}"] = globals()[_name]
