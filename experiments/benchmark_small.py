"""What each rule of `solve` is worth: the small problems that are lost when it is switched off.

The sets are NIST's regressions, clean and with outliers, the zero-residual problems of Moré,
Garbow and Hillstrom, CUTEst's least squares, and the nonconvex tasks of `solve_accuracy`. A fit
with outliers counts if no run from either start or from the certified values ends lower. NIST
needs --nist, and CUTEst the sif2jax package.
"""

import collections
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from absl import flags

import smodjax as smod
from experiments.helpers import common, cutest, fits, mgh, nist
from smodjax.solve import Rule, without
from smodjax.sweeps import cores

flags.DEFINE_string("nist", None, "A folder with NIST's .dat files.", **common.IN)
flags.DEFINE_list("off", [rule.name for rule in Rule], "The rules to try without.", **common.IN)
flags.DEFINE_list("sets", None, "Only the sets with these names.", **common.IN)
flags.DEFINE_integer("draws", 1, "How often outliers and tasks are drawn.", 1, **common.IN)

_SAME = 1e-6  # objectives that differ by less than this share are the same minimum
_TASKS = fits.exponentials, fits.peaks, fits.phase_retrieval, fits.blind_deconvolution

Fits = Callable[..., list[smod.Solution]]  # takes the arguments of `solve`
Scores = Iterator[tuple[str, list[Any]]]  # each case, and whether each of its fits solves it


def _clean(name: str, folder: str, fit: Fits) -> Scores:
    (problem,) = (found for found in nist.problems(folder) if found.name == name)
    objective = smod.Composite(smod.losses.squared(), problem.residual)
    for number, start in enumerate(problem.starts, 1):
        found = fit(objective, problem.data, start)
        yield f"{name}, start {number}", [problem.solved(x.params) for x in found]


def _with_outliers(name: str, folder: str, draws: int, fit: Fits) -> Scores:
    (problem,) = (found for found in nist.problems(folder) if found.name == name)
    objective = smod.Composite(smod.losses.absolute(), problem.residual)
    for draw in range(draws):
        data = problem.with_outliers(draw).data
        values = np.array([[x.value for x in fit(objective, data, x0)] for x0 in problem.starts])
        least = min(values.min(), smod.solve(objective, data, problem.certified).value)
        for number, row in enumerate(values, 1):
            yield f"{name}, draw {draw}, start {number}", list(row <= (1 + _SAME) * least)


def _zero_residual(name: str, fit: Fits) -> Scores:
    function, start = mgh.PROBLEMS[name][0], np.array(mgh.PROBLEMS[name][1], float)
    samples = np.arange(len(function(start)))
    for loss in (smod.losses.squared(), smod.losses.absolute()):
        found = fit(smod.Composite(loss, lambda x, index: function(x)[index]), samples, start)
        yield f"{name}, {loss.name}", [np.abs(function(x.params)).max() < 1e-8 for x in found]


def _cutest(name: str, fit: Fits) -> Scores:
    inner, start, box = cutest.load(name)
    found = fit(smod.Composite(smod.losses.squared(), inner), np.zeros(1), start, regularizer=box)
    yield name, [x.value <= (1 + _SAME) * cutest.BEST[name] + 1e-14 for x in found]


def _accuracy(make: Callable[[int], fits.Fit], draws: int, fit: Fits) -> Scores:
    for seed, task in enumerate(map(make, range(draws))):
        yield f"{make.__name__}, seed {seed}", [task.error(x.params) < 1e-6 for x in fit(*task[:3])]


def _score(off: list[str], job: tuple[str, Callable[[Fits], Scores]]) -> list[common.Row]:
    def fit(*arguments: Any, **options: Any) -> list[smod.Solution]:
        found = []
        for rules in ((), *([Rule[name]] for name in off)):
            with without(*rules):
                found.append(smod.solve(*arguments, progress=False, **options))
        return found

    jax.config.update("jax_enable_x64", True)
    return [
        {"set": job[0], "case": case} | dict(zip(["none", *off], map(int, solved), strict=True))
        for case, solved in job[1](fit)
    ]


def _jobs() -> Iterator[tuple[str, Callable[[Fits], Scores]]]:
    folder, draws, partial = common.FLAGS.nist, common.FLAGS.draws, functools.partial
    yield from (("MGH", partial(_zero_residual, name)) for name in mgh.PROBLEMS)
    yield from (("CUTEst", partial(_cutest, name)) for name in cutest.BEST if cutest.is_installed())
    for name in nist.MODELS if folder else ():
        yield "NIST", partial(_clean, name, folder)
        yield "outliers", partial(_with_outliers, name, folder, draws)
    yield from (("accuracy", partial(_accuracy, make, draws)) for make in _TASKS)


def main() -> None:
    off, sets, rows = common.FLAGS.off, common.FLAGS.sets, []
    jobs = [job for job in _jobs() if sets is None or job[0] in sets]
    if not jobs:
        raise ValueError("The sets are MGH, CUTEst, NIST, outliers and accuracy. None is left.")
    if unknown := set(off) - set(Rule.__members__):
        raise ValueError(f"Unknown rules {sorted(unknown)}. There are {list(Rule.__members__)}.")
    with multiprocessing.get_context("spawn").Pool(common.choose(cores(), 1)) as pool:
        for found in pool.imap(functools.partial(_score, off), common.choose(jobs, jobs[:1])):
            rows += found
            for row in found:
                if lost := [name for name in ("none", *off) if not row[name]]:
                    print(f"{row['set']}: {row['case']} is lost without", *lost, flush=True)
    sizes = collections.Counter(row["set"] for row in rows)
    common.show(
        [
            {"rule off": name}
            | {
                f"{s}, of {n}": sum(r[name] for r in rows if r["set"] == s)
                for s, n in sizes.items()
            }
            | {"lost": sum(row["none"] > row[name] for row in rows)}
            | {"gained": sum(row["none"] < row[name] for row in rows)}
            for name in ("none", *off)
        ]
    )
    common.save("benchmark_small", rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
