"""Figures of a sweep."""

from pathlib import Path

from matplotlib.figure import Figure

from smodjax._support import figures
from smodjax.sweeps.outcomes import Outcomes
from smodjax.sweeps.plots import iterations, values
from smodjax.sweeps.plots.iterations import (
    draw_iterations,
    draw_progress,
    draw_speedup,
    draw_speedup_by_step,
)
from smodjax.sweeps.plots.values import draw_curves, draw_final

__all__ = [
    "draw_curves",
    "draw_final",
    "draw_iterations",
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
        drawn["iterations.png"] = iterations.iterations_figure(results), mean
        drawn["speedup.png"] = (
            iterations.speedup_figure(results),
            mean if settings["batch_sizes"][1:] else seeds,
        )
    if len(results.traces):
        drawn["curves.png"] = values.curves_figure(results), median
    if len(results.traces) or not results.has_target:
        drawn["final.png"] = values.final_figure(results), median
    problem = figures.plain(settings["problem"].replace("_", " "))
    for figure, how in drawn.values():
        title = f"{problem}: {how}{'' if results.complete else ' (incomplete)'}"
        figure.suptitle(title, fontsize=10.5, wrap=True)
    return {name: figure for name, (figure, _) in drawn.items()}


def save_sweep_figures(results: Outcomes, folder: Path) -> list[Path]:
    return [figures.save(figure, folder / name) for name, figure in sweep_figures(results).items()]
