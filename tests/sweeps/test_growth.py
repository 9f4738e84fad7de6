"""A larger grid in the same folder runs only what is missing, to the result of one whole sweep."""

import itertools
import os
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax.problems import phase_retrieval
from smodjax.sweeps.plan import Plan

FIXTURES = Path(__file__).parent.parent / "fixtures"
PROBLEM = phase_retrieval.generate(50, 6, 1, 0.1)
SMALL = {"methods": ["sgd"], "batch_sizes": [4], "alphas": [0.5], "seeds": 1, "record": 2}
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(out, problem=PROBLEM, **options):
    return smod.sweep(problem, out=out, progress=False, **{"epochs": 12} | SMALL | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def asked(monkeypatch):
    cells, run = [], Plan.run
    monkeypatch.setattr(Plan, "run", lambda plan, own: cells.extend(own) or run(plan, own))
    return cells


@pytest.mark.thorough
def test_each_axis_grows_to_the_same_bytes(tmp_path, asked):
    grid = {"start": lambda seed: np.full(6, 1.0 + seed)}
    first = sweep(tmp_path / "grown", **grid)
    for more in [
        {"methods": [optax.adam, "sgd"], "options": {"b1": [0]}, "seeds": 2},
        {"options": {"b1": [0.9, 0]}, "alphas": [0.1, 0.5], "momentums": [0, 0.5]},
        {"batch_sizes": [2, 4]},
    ]:
        grid |= more
        grown = sweep(tmp_path / "grown", **grid)
    assert len(asked) == len(set(asked)) == len(grown.runs) == 32
    assert sweep(tmp_path / "whole", **grid) == grown
    whole = contents(tmp_path / "whole")
    assert contents(tmp_path / "grown") == whole

    del asked[:]
    assert sweep(tmp_path / "grown", start=grid["start"]) == first and not asked
    for change, message in [
        ({"seeds": 3, "alphas": [0.5]}, "it lacks seed = 2, .* must keep alpha0 = 0.1"),
        ({"seeds": 3, "methods": {"adam": optax.nadam, "sgd": "sgd"}}, "the method adam computes"),
        ({"seeds": 1, "methods": {"adam": optax.nadam}, "momentums": [0]}, "method adam computes"),
        ({"seeds": 3, "start": lambda seed: np.ones(6)}, "the start computes"),
        ({"seeds": 3, "epochs": 13}, "epochs is 12 there and 13 here"),
        ({"options": {"b1": [0.9, 0], "b2": [0.9]}}, "must keep adam without b2"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(tmp_path / "grown", **grid | change)
    assert contents(tmp_path / "grown") == whole


@pytest.mark.thorough
def test_a_huge_rate_changes_the_path_of_no_other_run():
    objective = smod.Composite(PROBLEM.objective.outer, lambda x, s: (s["a"] @ x) ** 2 - s["b"])
    problem = smod.Problem(objective, PROBLEM.data, PROBLEM.params)
    alone, beside = (sweep(None, problem, alphas=x).runs[0] for x in ([0.5], [0.5, 1e9]))
    assert repr(alone) == repr(beside)


class Killed(BaseException):
    pass


@pytest.mark.thorough
def test_a_kill_at_any_change_of_a_file_loses_nothing(tmp_path, monkeypatch):
    """From the kill on, no file changes, whatever the sweep does to clean up."""
    larger = {"methods": ["sgd", "adam"], "options": {"b1": [0.5]}}
    old, whole = sweep(tmp_path / "small"), sweep(tmp_path / "whole", **larger)
    rest = whole.runs[1:], {whole.runs[1].cell: whole.traces[whole.traces["method"] == "adam"]}
    rest[1].update(
        (k, np.array(x[["step", "objective", "distance"]].tolist())) for k, x in rest[1].items()
    )
    monkeypatch.setattr(Plan, "run", lambda _, cells: (x for x in [rest] * len(cells)))
    for moment in itertools.count():
        folder, changes = (
            shutil.copytree(tmp_path / "small", tmp_path / str(moment)),
            itertools.count(),
        )

        def mortal(function, changes=changes, moment=moment):
            def call(path, *arguments, **options):
                if not str(path).endswith(".lock") and next(changes) >= moment:
                    raise Killed
                return function(path, *arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                sweep(folder, **larger)
                break
            except Killed:
                pass
        kept = smod.load_results(folder)
        assert kept.runs[0][:10] == old.runs[0] and len(kept.traces) >= len(old.traces)
        assert sweep(folder, **larger) == whole
        assert contents(folder) == contents(tmp_path / "whole")
    assert moment > 8


@pytest.mark.parametrize(
    ("fixture", "grid"),
    [
        ("sweep_v1", {"methods": ["spl"], "alphas": [0.02, 0.5], "seeds": 3, "record": None}),
        (
            "sweep_v2_unfinished",
            {
                "methods": {"adam": optax.adam, "spp": "spp"},
                "schedules": ["cosine"],
                "seeds": 2,
                "metrics": {"size": jnp.linalg.norm},
                "start": lambda seed: np.full(6, 1.0 + seed),
            },
        ),
    ],
)
@pytest.mark.thorough
def test_a_folder_of_an_earlier_format_grows(tmp_path, asked, fixture, grid):
    shutil.copytree(FIXTURES / fixture, tmp_path, dirs_exist_ok=True)
    old, grid = smod.load_results(tmp_path).runs, grid | {"batch_sizes": [1, 4], "seeds": 4}
    grown, run = sweep(tmp_path, **grid), set(asked)
    assert set(old) < set(grown.runs) and run == {x.cell for x in set(grown.runs) - set(old)}
    assert smod.load_results(tmp_path) == grown and grown.complete
    whole = sweep(None, **grid)
    assert [x[:7] for x in grown.runs] == [x[:7] for x in whole.runs]
    np.testing.assert_allclose([x[7:] for x in grown.runs], [x[7:] for x in whole.runs], 1e-6)
