"""`solve` on sparse, wide and many-parameter fits, beside the solver that a user would pick.

No option is set. Each case runs in a process of its own, whose peak memory is then that case's.
`seconds` is the least of the later calls, and `excess` is relative to the peer's objective.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags
from sklearn import datasets

from experiments.helpers import common, documents, large

flags.DEFINE_string("data", None, "A folder with text.gz and film_tracks.npz.", **common.IN)
flags.DEFINE_list("cases", None, "Only these cases.", **common.IN)

_ENOUGH = 1.0  # seconds of later calls


def _cases(folder: str | None) -> dict[str, Callable[[], large.Case]]:
    rng = np.random.default_rng(0)
    cases: dict[str, Callable[[], large.Case]] = {
        "logistic": lambda: large.sparse_fit(*documents.generate(rng), "l2"),
        "full_row": lambda: large.sparse_fit(*documents.generate(rng, full_row=True), "l2"),
        "logistic_l1": lambda: large.sparse_fit(*documents.generate(rng), "l1"),
        "hinge": lambda: large.sparse_fit(*documents.generate(rng), "hinge"),
        "lasso": lambda: large.sparse_fit(*documents.generate(rng), "lasso"),
        "softmax": large.softmax,
        "wide_quantile": lambda: large.wide_quantile(rng),
        "global_fit": lambda: large.global_fit(rng),
        "pose_graph": lambda: large.pose_graph(rng),
        "completion": lambda: large.completion(rng),
    }
    if folder is None:
        return cases

    def text() -> large.Case:
        a, y = datasets.load_svmlight_file(Path(folder, "text.gz"))
        return large.sparse_fit(a, y, "l2")

    film = Path(folder, "film_tracks.npz")
    return {"text": text, **cases, "film_tracks": lambda: large.film_tracks(rng, film)}


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - began


def _least(function: Callable[[], Any]) -> tuple[Any, float]:
    calls = [_timed(function)]
    while sum(seconds for _, seconds in calls) < _ENOUGH and len(calls) < 5:
        calls.append(_timed(function))
    return min(calls, key=lambda call: call[1])


def _race(name: str, folder: str | None) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    case = _cases(folder)[name]()
    first, (ours, seconds) = _timed(case.solve)[1], _least(case.solve)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    theirs, reference = _least(case.peer)
    return {
        "case": name,
        "status": str(ours.status),
        "excess": case.value(ours.params) / case.value(theirs) - 1,
        "first_call": first,
        "seconds": seconds,
        "peer_seconds": reference,
        "times_peer": seconds / reference,
        "gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def main() -> None:
    known, rows = list(_cases(common.FLAGS.data)), []
    names = common.FLAGS.cases or common.choose(known, ["global_fit"])
    if unknown := sorted(set(names) - set(known)):
        raise ValueError(f"Unknown cases {unknown}. There are {known}, and two need --data.")
    for name in names:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(pool.apply(_race, (name, common.FLAGS.data)))
        print(*(f"{x:.3g}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    common.show(rows)
    common.save("benchmark_large", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
