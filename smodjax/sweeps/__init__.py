"""Sweeps over method x batch size x momentum x step size x seed."""

from smodjax.sweeps.results import Results, Run
from smodjax.sweeps.storage import load_results
from smodjax.sweeps.sweep import sweep

__all__ = ["Results", "Run", "load_results", "sweep"]
