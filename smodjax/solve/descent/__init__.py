"""From one start to a stationary point, by prox-linear steps on all the data.

`_loop` is the iteration. `_trust` says which steps are taken and how they are damped,
`_stationarity` when to stop, and `_verdict` what the end is worth.
"""

from smodjax.solve.descent._loop import descend, unknown
from smodjax.solve.descent._verdict import Found

__all__ = ["Found", "descend", "unknown"]
