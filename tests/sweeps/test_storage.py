import errno
import json
import math
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import smodjax as smod
from smodjax.problems import phase_retrieval
from smodjax.sweeps import storage
from smodjax.sweeps.grid import cells_of
from smodjax.sweeps.outcomes import run_of

FIXTURE = Path(__file__).parent.parent / "fixtures" / "sweep_v1"
SETTINGS = {
    "methods": ["spl"],
    "batch_sizes": [1, 4],
    "alphas": [0.02, 0.5],
    "seeds": 3,
    "epochs": 12,
}
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def sweep(out, data_seed=0, **options):
    problem = phase_retrieval.generate(50, 6, 1, 0.1, data_seed)
    return smod.sweep(problem, out=out, progress=False, **SETTINGS | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_of_format_1_opens_whole():
    results = smod.load_results(FIXTURE)
    assert results.complete and len(results.runs) == 12
    assert results.runs[0][:7] == ("spl", 1, 0.0, 0.02, 0, 600, "exhausted")
    assert results.speedup("spl", 4) > 1


def test_saved_equals_returned_and_other_sweeps_are_refused(tmp_path):
    results = sweep(tmp_path)
    assert smod.load_results(tmp_path) == results
    before = contents(tmp_path)
    for change, message in [
        ({"epochs": 13}, "epochs is 12 there and 13 here"),
        ({"data_seed": 1}, "data_hash is"),
        ({"target": 0.9}, "target is"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(tmp_path, **change)
    assert sweep(tmp_path) == results and contents(tmp_path) == before
    sweep(tmp_path, epochs=13, overwrite=True)
    assert smod.load_results(tmp_path).settings["epochs"] == 13


def test_foreign_results_and_a_busy_folder_are_left_alone(tmp_path):
    (tmp_path / "runs.csv").write_text("precious")
    with pytest.raises(ValueError, match=r"already holds runs\.csv"):
        sweep(tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "precious"
    other = storage.Folder(tmp_path / "busy")
    other.open({}, overwrite=False)
    with pytest.raises(OSError, match="Another sweep is writing"):
        sweep(tmp_path / "busy", overwrite=True)
    other.close()


def test_a_full_disk_leaves_what_was_saved(tmp_path, monkeypatch):
    def fsync(_):
        if (tmp_path / "a" / storage.PARTIAL).exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(
            OSError, match=r"No space left on device\. What was saved before is intact"
        ):
            sweep(tmp_path / "a")
    partial = smod.load_results(tmp_path / "a")
    assert 0 < len(partial.runs) < 12 and "Incomplete" in partial.summary()
    assert all(path.stat().st_size for path in partial.plot(tmp_path / "figures"))
    sweep(tmp_path / "a")
    sweep(tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        (
            "config.json",
            lambda text: json.dumps(json.loads(text) | {"format_version": 4}),
            "upgrade",
        ),
        ("config.json", lambda text: text[:50], "not the configuration"),
        ("runs.csv", lambda text: text + "spl,1,0", "line 14"),
        ("runs.csv", lambda text: text + text.splitlines()[1], "repeated"),
        ("runs.csv", lambda text: text.replace("status", "state"), "no column 'status'"),
    ],
)
def test_damage_is_named(tmp_path, name, edit, message):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(edit((tmp_path / name).read_text()))
    with pytest.raises(ValueError, match=message):
        smod.load_results(tmp_path)


def test_summary_counts_a_failed_run_as_the_budget():
    cells = {
        (1, 0.1): 90,
        (1, 1.0): 40,
        (1, 10.0): None,
        (5, 0.1): None,
        (5, 1.0): 10,
        (5, 10.0): None,
    }
    runs = [
        smod.sweeps.Run(
            "sgd", m, 0.0, alpha0, 0, steps or 1, "reached" if steps else "diverged", 1, 0.25, 0
        )
        for (m, alpha0), steps in cells.items()
    ]
    axes = {"methods": ["sgd"], "batch_sizes": [1, 5], "momentums": [0.0], "alphas": [0.1, 1, 10]}
    results = smod.Results({"settings": axes | {"seeds": 1, "epochs": 10, "samples": 10}}, runs)
    lines = [" ".join(line.split()) for line in results.summary().splitlines()]
    assert lines[1:] == ["sgd 1 0 1 40 1.0 0.1 to 1 0.25", "sgd 5 0 1 10 4.0 1 0.25"]
    assert math.isnan(results.speedup("spl", 5))


@pytest.mark.parametrize(
    ("finals", "noted"),
    [
        ([3, 2.9, 2, 1], True),
        ([1, 2, 3, math.inf], True),
        ([3, 1, 2, 4], False),
        ([3, 2, 2e-16, 1e-16], False),
        ([math.inf] * 4, False),
        ([2, 1], False),
        ([1, math.inf, math.inf], True),
    ],
)
def test_summary_says_when_the_best_step_size_may_lie_beyond_the_grid(finals, noted):
    alphas = [10.0**i for i in range(len(finals))]
    runs = [
        smod.sweeps.Run("sgd", 1, 0.0, alpha0, 0, 100, "budget", final, math.nan, 0)
        for alpha0, final in zip(alphas, finals, strict=True)
    ]
    axes = {"methods": ["sgd"], "batch_sizes": [1], "momentums": [0.0], "alphas": alphas}
    settings = axes | {"seeds": 1, "epochs": 10, "samples": 10, "target": None}
    assert ("(sgd), so widen" in smod.Results({"settings": settings}, runs).summary()) == noted


def made_up(values, target=None):
    """Runs by b1, alpha0 and seed, with these final objectives or iterations."""
    b1s, alphas, seeds = (list(range(1, n + 1)) for n in values.shape)
    settings = {"methods": ["m"], "batch_sizes": [1], "momentums": [0.0], "alphas": alphas}
    settings |= {"seeds": len(seeds), "epochs": 100, "samples": 10, "target": target}
    settings |= {"options": {"b1": b1s}, "takes": {"m": ["alpha0", "b1"]}}
    status = "exhausted" if target is None else "reached"
    pairs = zip(cells_of(settings), values.ravel().tolist(), strict=True)
    runs = [run_of(cell, ["b1"], (x, status, x, math.nan, 0)) for cell, x in pairs]
    return smod.Results({"settings": settings}, runs)


@pytest.mark.parametrize("target", [None, 1.0])
@pytest.mark.parametrize(
    ("best", "edges"),
    [((1, 1), []), ((0, 1), ["b1"]), ((1, 2), ["alpha0"]), ((2, 0), ["alpha0", "b1"])],
)
def test_summary_names_each_axis_whose_edge_is_best(target, best, edges):
    values = np.full((3, 3, 1), 20)
    values[best] = 10
    assert re.findall(r"best (\w+) lies at the edge", made_up(values, target).summary()) == edges


@pytest.mark.parametrize("seeds", [3, 5, 6, 9, 20, 100])
def test_intervals_are_students_and_those_of_the_sign_test(seeds):
    values = np.random.default_rng(seeds).permutation(np.arange(400, 600))[:seeds]
    counted, ended = (made_up(values[None, None], target) for target in (1.0, None))
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert counted.interval("m", 1, column="iterations") == pytest.approx(expected)
    assert f"{expected.low:.0f} to {expected.high:.0f}" in counted.summary()
    if seeds > 5:
        assert ended.interval("m", 1) == stats.quantile_test(values).confidence_interval()
    else:
        assert ended.interval("m", 1) == (values.min(), values.max())
    notes = re.findall(r"confidence is only (\d+)%", ended.summary())
    assert notes == {3: ["75"], 5: ["94"]}.get(seeds, [])


def test_a_step_size_works_if_nine_in_ten_of_its_finished_runs_reach_the_target():
    reached = np.arange(10) < np.array([[10], [9], [8], [3]])
    iterations = np.ones((4, 10))
    iterations[3, 3:] = np.nan
    curve = smod.sweeps.results.Curve(np.arange(4.0), iterations, reached, iterations)
    assert curve.works.tolist() == [True, True, False, True]
