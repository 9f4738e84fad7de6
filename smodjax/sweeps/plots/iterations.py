"""Figures of the iterations to the target. Bands span the seeds' 10th to 90th percentile."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smodjax._support import figures
from smodjax.sweeps.grid import Momentum
from smodjax.sweeps.outcomes import Outcomes
from smodjax.sweeps.plots import marks
from smodjax.sweeps.plots.marks import Line


def draw_iterations(
    ax: Any,
    results: Outcomes,
    batch_size: int,
    *,
    in_epochs: bool = False,
    momentums: Iterable[Momentum] | None = None,
) -> None:
    """Mean iterations or epochs to the target against alpha0. A failure counts as the budget."""
    per_epoch = results.settings["samples"] // batch_size
    unit, lines = per_epoch if in_epochs else 1, []
    shown = list(results.settings["momentums"] if momentums is None else momentums)
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size and momentum in shown:
            counts = np.maximum(curve.iterations, 1) / unit
            look = marks.style(results, method, momentum)
            lines.append(
                Line(curve.alphas, np.nanmean(counts, 1), counts, marks.missed(curve), look)
            )
    budget = results.settings["epochs"] * per_epoch / unit
    ax.set(yscale="log", ylabel=f"{'epochs' if in_epochs else 'iterations'} to the target")
    ax.update_datalim([(1, budget), (1, budget / 2)], updatex=False)
    ax.axhline(budget, label="budget", **figures.GUIDE)
    marks.draw_by_step(ax, lines, marks.MISSED, budget)


def draw_speedup(ax: Any, results: Outcomes) -> None:
    """The paper's T*_1 / T*_m against m, each at its best step size."""
    sizes, lines = sorted(results.settings["batch_sizes"]), []
    for method, momentum in dict.fromkeys((key[0], key[2]) for key in results.curves):
        curves = {
            m: results.curves[k] for m in sizes if (k := (method, m, momentum)) in results.curves
        }
        base, look = curves.get(sizes[0]), marks.style(results, method, momentum)
        if base is None or not base.reached.any():
            look["label"] += f": no run with m = {sizes[0]} reached the target"
            ax.plot([], [], **look)
            continue
        best = np.maximum([curve.iterations[curve.best] for curve in curves.values()], 1)
        missed = np.array([marks.missed(curve)[curve.best] for curve in curves.values()])
        time = np.nanmean(best[0])
        lines.append(Line(list(curves), time / np.nanmean(best, 1), time / best, missed, look))
    ax.set(xscale="log", yscale="log", xlabel="batch size m", ylabel=f"speedup over m = {sizes[0]}")
    ax.plot(sizes, np.divide(sizes, sizes[0]), label="linear", **figures.GUIDE)
    marks.draw(ax, lines, marks.MISSED, min([1, *(line.centre.min() for line in lines)]) / 2, False)
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    if min(np.diff(np.log(sizes)), default=1) < np.log(sizes[-1] / sizes[0]) / 10:
        ax.tick_params(axis="x", labelrotation=90)


def draw_speedup_by_step(ax: Any, results: Outcomes, batch_size: int) -> None:
    """The paper's T*_1 / T_m(alpha0) against alpha0."""
    smallest, lines = min(results.settings["batch_sizes"]), []
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size:
            base = results.curves[method, smallest, momentum].mean.min()
            counts, look = np.maximum(curve.iterations, 1), marks.style(results, method, momentum)
            # A run that failed has no speedup, however small its budget of iterations.
            mean, each = base / np.nanmean(counts, 1), curve.reached * base / counts
            lines.append(Line(curve.alphas, mean, each, marks.missed(curve), look))
    ax.set_ylabel(f"speedup over the best m = {smallest}")
    marks.draw_by_step(ax, lines, marks.MISSED, 0, upward=False)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= ax.get_ylim()[1]])


def draw_progress(ax: Any, results: Outcomes, batch_size: int) -> None:
    """The share of the runs that have reached the target by each epoch, at the best step size."""
    per_epoch, budget = results.settings["samples"] // batch_size, results.settings["epochs"]
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size:
            look, best = marks.style(results, method, momentum), curve.best
            times = np.sort(curve.iterations[best, curve.reached[best]]) / per_epoch
            shares = 100 * np.arange(len(times) + 1) / np.isfinite(curve.iterations[best]).sum()
            at = f", α₀ = {curve.alphas[best]:.3g}"
            look["label"] += at if len(times) else ": no run did"
            look |= {"markevery": 0.1, "where": "post"}
            ax.step([0, *times, budget], [*shares, shares[-1]], **look)
    ends = [line.get_xdata()[-2] for line in ax.lines]
    ax.set(xlabel="epochs", ylabel="runs that have reached the target (%)", ylim=(-4, 104))
    ax.set_xlim(0, min(budget, 1.25 * max(ends, default=0) or budget))


def iterations_figure(results: Outcomes) -> Figure:
    sizes = results.settings["batch_sizes"]
    figure, axes = figures.panels(len(sizes), columns=2 if len(sizes) == 4 else 3)
    for ax, m in zip(axes, sizes, strict=True):
        draw_iterations(ax, results, m)
        ax.set_title(f"m = {m}")
    figures.legend(figure)
    return figure


def speedup_figure(results: Outcomes) -> Figure:
    """With one batch size there is no speedup over another, so it compares the methods' speed."""
    (figure, (ax,)), (m, *others) = figures.panels(1, height=3.8), results.settings["batch_sizes"]
    if others:
        draw_speedup(ax, results)
    else:
        draw_progress(ax, results, m)
        ax.set_title(f"m = {m}")
    figures.legend(figure)
    return figure
