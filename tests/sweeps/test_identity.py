"""A folder is resumed by the same experiment, however it is written, and by no other."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax.problems import phase_retrieval
from smodjax.sweeps.plan import Plan

FIXTURES = Path(__file__).parent.parent / "fixtures"
BUILT_IN = phase_retrieval.generate(50, 6, 1, 0.1)
GRID = {"batch_sizes": [1, 4], "alphas": [0.02, 0.5], "seeds": 2, "epochs": 12, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:The zero vector")


def residual(x, sample):
    return (sample["a"] @ x) ** 2 - sample["b"]


def problem(inner=residual, outer=None, **options):
    objective = smod.Composite(outer or smod.losses.huber(0.5), inner)
    return smod.Problem(objective, BUILT_IN.data, BUILT_IN.params, **options)


def linked(**options):
    return smod.LinkedInner(lambda s: s["a"], lambda t, s: t * t - s["b"], **options)


class Admitted(Exception):
    pass


def open_folder(folder, **changes):
    """Takes a sweep as far as its first run."""

    def admit(*_):
        raise Admitted

    options = {"problem": problem(), "methods": {"m": "spp"}, "target": 0.3, **GRID} | changes
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Admitted):
        patch.setattr(Plan, "run", admit)
        smod.sweep(out=folder, **options)


def adam(**options):
    return {"methods": {"m": lambda rate: optax.adam(rate, **options)}}


def dropping(step):
    def make(rate):
        return optax.sgd(lambda count: jnp.where(count < step, rate, rate / 10))

    return {"methods": {"m": make}}


def closed(factor):
    return {"problem": problem(linked(prox={"huber": lambda t, *_: factor * t}))}


def from_zero(**options):
    return {"problem": problem(**options), "start": lambda _: np.zeros(6)}


CHANGES = {
    "loss far out": ({}, {"problem": problem(lambda x, s: residual(x.clip(-9, 9), s))}, "the loss"),
    "loss, same at the start": (
        from_zero(),
        from_zero(inner=lambda x, s: residual(1.0001 * x, s)),
        "the loss",
    ),
    "derivative": (
        {},
        {"problem": problem(lambda x, s: residual(x / 2 + jax.lax.stop_gradient(x / 2), s))},
        "the derivative of the loss",
    ),
    "outer": ({}, {"problem": problem(outer=smod.losses.huber(0.6))}, "the loss"),
    "regularizer": (
        from_zero(regularizer=smod.regularizers.l1(0.1)),
        from_zero(regularizer=smod.regularizers.l1(0.2)),
        "the loss",
    ),
    "closed form": (closed(0.5), closed(0.6), "the closed form"),
    "hyperparameter": (adam(), adam(b2=0.99), "the method m"),
    "late schedule": (dropping(300), dropping(400), "the method m"),
    "built-in method": ({}, {"methods": {"m": "sgd"}}, "the method m"),
    "built-in for own": ({}, adam(), "the method m"),
    "schedule": ({"schedules": {"s": "constant"}}, {"schedules": {"s": "cosine"}}, "the schedule"),
    "later seed": (
        {"start": lambda _: np.ones(6)},
        {"start": lambda s: np.ones(6) + s},
        "the start",
    ),
    "metric": (
        {"record": 2, "metrics": {"size": jnp.sum}},
        {"record": 2, "metrics": {"size": jnp.max}},
        "the metric size",
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_a_changed_function_is_named(tmp_path, kind):
    before, after, message = CHANGES[kind]
    open_folder(tmp_path, **before)
    config = (tmp_path / "config.json").read_bytes()
    with pytest.raises(ValueError, match=f"another sweep: {message}.* computes something else"):
        open_folder(tmp_path, **after)
    assert (tmp_path / "config.json").read_bytes() == config


def test_other_spelling_rounding_or_version_of_jax_is_no_change(tmp_path, monkeypatch):
    open_folder(tmp_path, **adam())
    monkeypatch.setattr(jax, "__version__", "99.0")
    respelled = {"m": lambda lr: optax.chain(optax.scale_by_adam(), optax.scale(-lr * (1 + 1e-14)))}
    open_folder(tmp_path, problem=problem(linked()), methods=respelled)


def test_a_changed_global_is_compiled_anew():
    def scaled(x, sample):
        return scale * residual(x, sample)

    options = GRID | {"methods": ["sgd"], "batch_sizes": [1], "alphas": [1e-9], "record": 1}
    finals = []
    for scale in (1, 2):  # noqa: B007
        own = problem(scaled, smod.losses.absolute())
        finals.append(smod.sweep(own, **options).runs[0].objective)
    assert finals[1] == pytest.approx(2 * finals[0], rel=1e-4)


def test_an_unfinished_folder_of_format_1_resumes_and_is_then_protected(tmp_path):
    """The fixture was written by release 0.1.0, whose last two runs are the expected ones."""
    shutil.copytree(FIXTURES / "sweep_v1_unfinished", tmp_path, dirs_exist_ok=True)
    own, kept = problem(), smod.load_results(tmp_path).runs
    methods = {
        "adam": optax.adam,
        "pp": lambda rate: smod.prox_point(own.objective, rate),
        "noisy": lambda rate: optax.chain(optax.add_noise(0.1, 0.5, key=0), optax.sgd(rate)),
    }
    options = GRID | {"target": 0.3, "start": lambda seed: np.full(6, 1.0 + seed), "out": tmp_path}
    results = smod.sweep(own, methods=methods, **options)
    assert repr(results.runs[:-2]) == repr(kept) and results.complete
    assert results.runs[-1][5:8] == (75, "reached", pytest.approx(0.2978360268788075))
    assert json.loads((tmp_path / "config.json").read_text())["format_version"] == 3
    with pytest.raises(ValueError, match="the method adam computes something else"):
        smod.sweep(own, methods=methods | {"adam": optax.nadam}, **options)


@pytest.mark.thorough
def test_an_unfinished_folder_of_format_2_resumes_and_then_knows_its_derivative(tmp_path):
    """The fixture was written by release 0.2.0, whose last two runs are the expected ones."""
    shutil.copytree(FIXTURES / "sweep_v2_unfinished", tmp_path, dirs_exist_ok=True)
    kept = smod.load_results(tmp_path)
    results = smod.sweep(
        BUILT_IN,
        methods={"adam": optax.adam, "spp": "spp"},
        schedules=["cosine"],
        record=2,
        metrics={"size": jnp.linalg.norm},
        start=lambda seed: np.full(6, 1.0 + seed),
        out=tmp_path,
        **GRID | {"alphas": [0.5]},
    )
    assert results.runs[:-2] == kept.runs and len(kept.runs) == 6
    assert results.traces[: len(kept.traces)].tolist() == kept.traces.tolist()
    assert results.runs[-2][5:8] == (77, "reached", pytest.approx(0.5275908246408689))
    assert results.runs[-1][5:8] == (144, "exhausted", pytest.approx(0.5754585089147075))
    assert "the derivative of the loss" in smod.load_results(tmp_path).config["fingerprints"]


def test_a_cut_or_resaved_file_resumes_with_only_the_missing_runs(tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "sweep_v1" / "config.json", tmp_path)
    text = (FIXTURES / "sweep_v1" / "runs.csv").read_text().replace(",0.0,", ",0,")
    (tmp_path / "runs.partial.csv").write_text(text[:-30], "utf-8-sig")
    run, asked = Plan.run, []
    monkeypatch.setattr(Plan, "run", lambda plan, cells: asked.extend(cells) or run(plan, cells))
    with pytest.warns(UserWarning, match="cut short"):
        results = smod.sweep(BUILT_IN, methods=["spl"], out=tmp_path, **GRID | {"seeds": 3})
    expected = smod.load_results(FIXTURES / "sweep_v1").runs
    assert asked == [expected[-1].cell]
    assert [run[:7] for run in results.runs] == [run[:7] for run in expected]
    assert dataclasses.replace(smod.load_results(tmp_path), config=results.config) == results
