"""The figures of a sweep, each a grid of `panels` with one legend."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smodjax._support import figures
from smodjax.sweeps.grid import axes_of, is_number
from smodjax.sweeps.outcomes import Outcomes
from smodjax.sweeps.plots.panels import (
    curve_keys,
    draw_curves,
    draw_final,
    draw_iterations,
    draw_option,
    draw_progress,
    draw_speedup,
    draw_speedup_by_step,
)

__all__ = [
    "draw_curves",
    "draw_final",
    "draw_iterations",
    "draw_option",
    "draw_progress",
    "draw_speedup",
    "draw_speedup_by_step",
    "save_sweep_figures",
    "sweep_figures",
]


def sweep_figures(results: Outcomes) -> dict[str, Figure]:
    """The figures that a sweep's target and traces allow, by the names of their files."""
    settings = results.settings
    seeds = f"{settings['seeds']} seed{'s' * (settings['seeds'] > 1)}"
    mean, median = (f"{centre} of {seeds}, 10-90% band" for centre in ("mean", "median"))
    drawn = {}
    if results.has_target:
        drawn["iterations.png"] = _iterations_figure(results), mean
        drawn["speedup.png"] = (
            _speedup_figure(results),
            mean if settings["batch_sizes"][1:] else seeds,
        )
    if len(results.traces):
        drawn["curves.png"] = _curves_figure(results), median
    if len(results.traces) or not results.has_target:
        drawn["final.png"] = _final_figure(results), median
    if maps := _heat_maps(results):
        drawn["options.png"] = _options_figure(results, maps), seeds
    problem = figures.plain(settings["problem"].replace("_", " "))
    for figure, how in drawn.values():
        title = f"{problem}: {how}{'' if results.complete else ' (incomplete)'}"
        figure.suptitle(title, fontsize=10.5, wrap=True)
    return {name: figure for name, (figure, _) in drawn.items()}


def save_sweep_figures(results: Outcomes, folder: Path) -> list[Path]:
    return [figures.save(figure, folder / name) for name, figure in sweep_figures(results).items()]


def _iterations_figure(results: Outcomes) -> Figure:
    sizes = results.settings["batch_sizes"]
    figure, axes = figures.panels(len(sizes), columns=2 if len(sizes) == 4 else 3)
    for ax, m in zip(axes, sizes, strict=True):
        draw_iterations(ax, results, m)
        ax.set_title(f"m = {m}")
    figures.legend(figure)
    return figure


def _speedup_figure(results: Outcomes) -> Figure:
    """With one batch size there is no speedup over another, so it compares the methods' speed."""
    (figure, (ax,)), (m, *others) = figures.panels(1, height=3.8), results.settings["batch_sizes"]
    if others:
        draw_speedup(ax, results)
    else:
        draw_progress(ax, results, m)
        ax.set_title(f"m = {m}")
    figures.legend(figure)
    return figure


def _heat_maps(results: Outcomes) -> list[tuple[str, int, str]]:
    """Each method and batch size with each option that varies. Two momenta are clearer as lines."""
    found = []
    for method, m in dict.fromkeys(key[:2] for key in results.curves):
        axes = axes_of(results.settings, method)
        names = [name for name in results.options if len(axes.get(name, ())) > 1]
        names += ["momentum"] * (sum(map(is_number, axes["momentum"])) > 2)
        found += [(method, m, name) for name in names]
    return found


def _options_figure(results: Outcomes, maps: list[tuple[str, int, str]]) -> Figure:
    figure, axes = figures.panels(len(maps), columns=2)
    for ax, which in zip(axes, maps, strict=True):
        draw_option(ax, results, *which)
    figures.legend(figure)
    return figure


def _columns(results: Outcomes) -> list[str]:
    has_truth = any(not np.isnan(run.distance) for run in results.runs)
    return ["objective", *["distance"] * has_truth, *results.metrics]


def _grid(
    results: Outcomes, draw: Callable[[Axes, Outcomes, int, str], None]
) -> tuple[Figure, dict[int, list[Axes]]]:
    """A column of panels for each batch size. A single batch size gets a row."""
    sizes, columns = results.settings["batch_sizes"], _columns(results)
    if len(sizes) == 1:
        figure, axes = figures.panels(len(columns), columns=2 if len(columns) == 4 else 3)
        placed = {sizes[0]: axes}
    else:
        across = len(sizes) if len(sizes) <= 4 else 3
        block = across * len(columns)
        figure, axes = figures.panels(-(-len(sizes) // across) * block, across, height=2.8)
        starts = (i // across * block + i % across for i in range(len(sizes)))
        placed = {m: axes[i : i + block : across] for m, i in zip(sizes, starts, strict=True)}
        for ax in set(axes).difference(*placed.values()):
            ax.remove()
    for m, own in placed.items():
        for ax, column in zip(own, columns, strict=True):
            draw(ax, results, m, column)
            ax.set_title(f"m = {m}" if ax is own[0] or len(sizes) == 1 else "")
    return figure, placed


def _curves_figure(results: Outcomes) -> Figure:
    figure, placed = _grid(results, draw_curves)
    shared = figures.entries(figure.axes)
    if len(placed) > 1:  # the best step sizes differ, so each batch size has a legend above it
        for m, (top, *_) in placed.items():
            own = {k: v for k, v in figures.entries([top]).items() if "α₀" in k}
            top.set_title("")
            above: figures.Style = {
                "loc": "lower center",
                "bbox_to_anchor": (0.5, 1),
                "frameon": False,
            }
            top.legend(own.values(), own, title=f"m = {m}", fontsize=8.5, handlelength=2.8, **above)
        shared = {label: handle for label, handle in shared.items() if "α₀" not in label}
        blocks = len(
            {spec.rowspan.start for top, *_ in placed.values() if (spec := top.get_subplotspec())}
        )
        lines = max(len(curve_keys(results, m)) for m in placed)
        figure.set_figheight(figure.get_figheight() + 0.18 * lines * blocks)
    figures.legend(figure, shared)
    return figure


def _final_figure(results: Outcomes) -> Figure:
    figure, _ = _grid(results, draw_final)
    figures.legend(figure)
    return figure
