"""Figures are drawn from made-up results, so that these tests compile nothing."""

import itertools

import numpy as np
import pytest
from matplotlib import colors

from smodjax._support import figures
from smodjax.sweeps import plots, storage
from smodjax.sweeps.outcomes import trace_table
from smodjax.sweeps.results import Results, Run
from tests.legibility import collisions

FIGURES = storage.FIGURES[:4]
SAMPLES, EPOCHS = 64, 50
GRID = {
    "methods": ["sgd", "spl", "adam"],
    "batch_sizes": [1, 8, 32],
    "momentums": [0.0],
    "alphas": [0.01, 0.1, 1.0, 10.0, 100.0],
}


def made_up(target=0.01, record=None, metrics=(), seeds=4, **changes):
    """The objective falls from 1 at the rate alpha0 an epoch. Above alpha0 = 1, sgd blows up."""
    grid, runs, recorded = GRID | changes, [], {}
    for cell in itertools.product(*grid.values(), range(seeds)):
        method, m, _, alpha, seed = cell
        epochs = np.linspace(0, EPOCHS, 201)
        rate = min(alpha, 3) * (0.5 + seed / 4) * (1 + grid["methods"].index(method) / 9)
        blows = method == "sgd" and alpha > 1
        values = np.exp(epochs) if blows else np.exp(-rate * epochs) + 1e-6
        ends = np.flatnonzero((values > 1e15) | (values <= (target or 0)))
        status = "exhausted" if not len(ends) else "diverged" if blows else "reached"
        columns = [np.ceil(epochs * SAMPLES / m), values, values**0.5, *[-values] * len(metrics)]
        recorded[cell] = trace = np.column_stack(columns)[: min([*ends, 200]) + 1]
        runs.append(Run(*cell, int(trace[-1, 0]), status, *trace[-1, 1:3], 0))
    settings = grid | {"seeds": seeds, "epochs": EPOCHS, "samples": SAMPLES, "target": target}
    settings |= {"problem": "made up", "record": record, "metrics": list(metrics)}
    return Results({"settings": settings}, runs, trace_table(recorded if record else {}, metrics))


def test_a_heat_map_stars_the_best_and_crosses_what_failed():
    results = made_up(methods=["sgd"], batch_sizes=[8], momentums=[0.0, 0.3, 0.6])
    figure = plots.sweep_figures(results)["options.png"]
    figures.finish(figure)
    ax, means = figure.axes[0], results.curves["sgd", 8, 0.3].mean
    assert ax.images[0].get_array()[1].tolist() == [None, *means[1:3], None, None]
    assert lines(ax, "*")[0].get_xydata().tolist() == [[2, 0]]
    assert set(lines(ax, "x")[0].get_xdata()) == {0, 3, 4} and not collisions(figure)


def lines(ax, marker):
    return [line for line in ax.lines if line.get_marker() == marker and len(line.get_xdata())]


def drawn(draw, *arguments, **options):
    _, (ax,) = figures.panels(1)
    draw(ax, *arguments, **options)
    return ax, figures.entries([ax])


CASES = {
    "usual": ({}, FIGURES[:2]),
    "one batch size": ({"batch_sizes": [8], "momentums": [0.0, 0.5, "nesterov"]}, FIGURES[:2]),
    "one step size": ({"alphas": [0.1], "batch_sizes": [1, 2, 3, 4]}, FIGURES[:2]),
    "one step size, many names": (
        {"alphas": [0.1], "batch_sizes": [1], "momentums": [0.0, 0.5]},
        FIGURES[:2],
    ),
    "one run": ({k: v[:1] for k, v in GRID.items()} | {"seeds": 1, "record": 5}, FIGURES),
    "race": (
        {"target": None, "record": 5, "metrics": ["a $ b $"], "batch_sizes": [1, 8]},
        FIGURES[2:],
    ),
    "all diverge": (
        {"methods": ["sgd"], "alphas": [5.0, 10.0], "record": 5, "batch_sizes": [1, 2]},
        FIGURES,
    ),
}
LARGE = {
    "methods": ["spl", "spl/inverse_sqrt", "an optimizer of mine"],
    "momentums": [0.0, 0.9],
    "batch_sizes": [1, 2, 4, 8, 16],
    "record": 5,
}


@pytest.mark.parametrize(
    ("options", "names"),
    [*CASES.values(), pytest.param(LARGE, FIGURES, marks=pytest.mark.slow)],
    ids=[*CASES, "large"],
)
def test_nothing_covers_anything(options, names):
    made = plots.sweep_figures(made_up(**options))
    assert tuple(made) == names
    for name, figure in made.items():
        assert not collisions(figure), name
        assert all(ax.has_data() for ax in figure.axes)


def test_failed_runs_look_different():
    results = made_up(methods=["sgd"])
    ax, shown = drawn(plots.draw_iterations, results, 8)
    assert results.curves["sgd", 8, 0.0].reached.sum(axis=1).tolist() == [0, 2, 4, 0, 0]
    (crosses,), (line, hollow) = lines(ax, "x"), lines(ax, "o")
    assert crosses.get_xdata().tolist() == [0.01, 10, 100] and set(crosses.get_ydata()) == {400}
    assert hollow.get_xdata().tolist() == [0.1] and hollow.get_markerfacecolor() == "white"
    assert line.get_xdata()[line.get_markevery()].tolist() == [1]
    assert line.get_ydata()[2] == np.mean(results.curves["sgd", 8, 0.0].iterations[2])
    assert {"some runs missed the target", "all runs missed the target"} < set(shown)


def test_speedup_is_the_summarys():
    results = made_up()
    _, shown = drawn(plots.draw_speedup, results)
    expected = [results.speedup("spl", m) for m in (1, 8, 32)]
    np.testing.assert_allclose(shown["SPL"].get_ydata(), expected)


def test_one_batch_size_or_step_size_shows_every_run():
    results = made_up(methods=["spl"], batch_sizes=[8], alphas=[0.1])
    counts = [run.iterations for run in results.runs if run.status == "reached"]
    ax, _ = drawn(plots.draw_iterations, results, 8)
    assert (
        lines(ax, ".")[0].get_ydata().tolist() == counts and len(lines(ax, "x")[0].get_xdata()) == 2
    )
    (line,) = drawn(plots.draw_progress, results, 8)[0].lines
    assert line.get_xydata()[1:3].tolist() == [[counts[1] / 8, 25], [counts[0] / 8, 50]]


def test_curves_are_at_the_best_step_size_with_a_band():
    results = made_up(target=None, record=5, alphas=[0.1, 0.2, 10.0], methods=["sgd"])
    ax, shown = drawn(plots.draw_curves, results, 1, "distance")
    epochs, median = shown["SGD, α₀ = 0.2"].get_data()
    seeds = np.sqrt(np.exp(-0.2 * np.outer(epochs, 0.5 + np.arange(4) / 4)) + 1e-6)
    np.testing.assert_allclose(median, np.median(seeds, axis=1))
    band = ax.collections[0].get_paths()[0].vertices
    edges = np.unique(band[band[:, 0] == EPOCHS, 1])
    np.testing.assert_allclose(edges, np.percentile(seeds[-1], [10, 90]))

    ax, shown = drawn(plots.draw_final, results, 1, "distance")
    assert shown["SGD"].get_ydata()[1] == pytest.approx(median[-1])
    assert lines(ax, "x")[0].get_xdata().tolist() == [10] and ax.get_ylim()[1] < 100


def test_an_unfinished_sweep_draws_what_it_has():
    whole = made_up(record=5, batch_sizes=[8, 1])
    for figure in plots.sweep_figures(
        Results(whole.config, whole.runs[:10], whole.traces)
    ).values():
        assert "incomplete" in figure.get_suptitle() and not collisions(figure)


def test_a_method_keeps_its_look_and_differs_in_grey():
    def look(method, *others):
        return tuple(figures.method_style(method, [*others, method]).values())

    assert look("spl") == look("SPL", "adam") == look("prox_linear", "mine")
    assert look("adam", "lion") == look("adam") and look("mine", "sgd", "adam") == look("mine")
    names = ["sgd", "spl", "spp", "truncated", "adam", "momo", *"abcdef"]
    looks = [figures.method_style(name, names) for name in names]
    assert len({x["color"] for x in looks}) == len({x["marker"] for x in looks}) == len(names)
    greys = [np.dot(colors.to_rgb(x["color"]), [0.3, 0.59, 0.11]) for x in looks[:3]]
    assert min(np.diff(sorted(greys))) > 0.14


def test_a_run_that_missed_the_target_has_no_speedup():
    results = made_up(methods=["sgd"])
    ax, _ = drawn(plots.draw_speedup_by_step, results, 8)
    (band,) = ax.collections
    corners = band.get_paths()[0].vertices
    assert corners[corners[:, 0] == 0.1, 1].min() == 0 < corners[corners[:, 0] == 1, 1].min()
