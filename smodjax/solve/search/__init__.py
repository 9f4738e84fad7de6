"""Which starts are tried, and which result is kept.

`_legs` lists them. `_explore` walks to one, and `_starts` draws the others.
"""

from smodjax.solve.search._explore import HEATS, Options
from smodjax.solve.search._legs import search

__all__ = ["HEATS", "Options", "search"]
