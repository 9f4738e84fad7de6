"""Figures of what the runs measured: the objective, the distance and the metrics.

Lines are medians over the seeds, since one run that diverged leaves no mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smodjax._support import figures
from smodjax.sweeps.grid import Momentum
from smodjax.sweeps.outcomes import Outcomes
from smodjax.sweeps.plots import marks

_LABELS = {"distance": "distance to the truth"}
# A run that ends this many times above its start has blown up, and must not flatten the others.
_OFF_THE_SCALE = 30
_MARKERS_PER_LINE = 6


def _columns(results: Outcomes) -> list[str]:
    has_truth = any(not np.isnan(run.distance) for run in results.runs)
    return ["objective", *["distance"] * has_truth, *results.metrics]


def _keys(results: Outcomes, batch_size: int) -> list[tuple[str, int, Momentum]]:
    return [key for key in results.curves if key[1] == batch_size]


def _frame(
    ax: Any, results: Outcomes, column: str, values: Sequence[np.ndarray]
) -> tuple[float, float]:
    """Sets up the y axis, and returns the range to which values are clipped."""
    ax.set_ylabel(_LABELS.get(column, figures.plain(column)))
    target = results.settings.get("target") if column == "objective" else None
    if target is not None:
        ax.axhline(target, label="target", **figures.GUIDE)
    finite = np.concatenate([np.zeros(0), *(v[np.isfinite(v)] for v in values)])
    if not finite.size:
        return 0.0, 1.0
    traces = results.traces
    starts = np.abs(traces[column][traces["step"] == 0]) if len(traces) else np.zeros(0)
    usual = max([*starts[np.isfinite(starts)], np.abs(finite).min()])
    limit = _OFF_THE_SCALE * usual if usual else np.abs(finite).max()
    low, high = np.clip([finite.min(), finite.max()], -limit, limit)
    least = finite[finite > 0].min(initial=high)
    if low >= 0 and high > 5 * least and (target is None or target > 0):
        ax.set_yscale("log")
        return least, high
    return low, high


def draw_curves(ax: Any, results: Outcomes, batch_size: int, column: str = "objective") -> None:
    """A recorded column against epochs, at each method's best step size."""
    keys, per_epoch = _keys(results, batch_size), results.settings["samples"] // batch_size
    histories = [results.history(*key, column=column) for key in keys]
    limits = _frame(ax, results, column, [values for _, values in histories])
    for number, (key, (steps, values)) in enumerate(zip(keys, histories, strict=True)):
        look, epochs = marks.style(results, key[0], key[2]), steps / per_epoch
        look["label"] += f", α₀ = {results.best_alpha(*key):.3g}"
        spread = marks.percentiles(values)
        low, median, high = np.clip(spread, *limits)
        lost = spread[1] > limits[1]
        # Each line has its markers at other places, in case the lines coincide.
        places = (np.arange(_MARKERS_PER_LINE) + (number + 1) / len(keys)) / _MARKERS_PER_LINE
        marked = np.unique(np.round(places * (len(steps) - 1)).astype(int)).tolist()
        ax.plot(epochs, np.where(lost, np.nan, median), markevery=marked, **look)
        ax.fill_between(epochs, low, high, color=look["color"], alpha=0.14, linewidth=0)
        curve = results.curves[key]
        missed = results.has_target and not curve.reached.any()
        if lost[-1] or missed:
            last = np.argmax(lost) if lost[-1] else -1
            ax.plot(epochs[last], median[last], "x", color=look["color"], markersize=9, mew=2)
            label = "diverged" if lost[-1] else "never reached the target"
            ax.plot([], [], "x", color=figures.GUIDE["color"], label=label)
    ax.set_xlabel("epochs")


def draw_final(ax: Any, results: Outcomes, batch_size: int, column: str = "objective") -> None:
    """Where the runs ended, against alpha0."""
    keys, lines = _keys(results, batch_size), []
    finals = [results.finals(*key, column=column) for key in keys]
    low, high = _frame(ax, results, column, finals)
    for key, values in zip(keys, finals, strict=True):
        median, look = marks.percentiles(values)[1], marks.style(results, key[0], key[2])
        shown = np.clip(median, low, high), np.clip(values, low, high)
        curve, joined = results.curves[key], column not in results.metrics  # where high may be good
        missed = marks.missed(curve) if results.has_target else None
        lines.append(marks.Line(curve.alphas, *shown, values > high, look, missed, joined))
    marks.draw_by_step(ax, lines, "blew up", high)
    ax.set_ylabel(f"final {ax.get_ylabel()}")


def _grid(results: Outcomes, draw: Any) -> tuple[Figure, dict[int, list[Any]]]:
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


def curves_figure(results: Outcomes) -> Figure:
    figure, placed = _grid(results, draw_curves)
    shared = figures.entries(figure.axes)
    if len(placed) > 1:  # the best step sizes differ, so each batch size has a legend above it
        for m, (top, *_) in placed.items():
            own = {k: v for k, v in figures.entries([top]).items() if "α₀" in k}
            top.set_title("")
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
            top.legend(own.values(), own, title=f"m = {m}", fontsize=8.5, handlelength=2.8, **above)
        shared = {label: handle for label, handle in shared.items() if "α₀" not in label}
        blocks = len({axes[0].get_subplotspec().rowspan.start for axes in placed.values()})
        lines = max(len(_keys(results, m)) for m in placed)
        figure.set_figheight(figure.get_figheight() + 0.18 * lines * blocks)
    figures.legend(figure, shared)
    return figure


def final_figure(results: Outcomes) -> Figure:
    figure, _ = _grid(results, draw_final)
    figures.legend(figure)
    return figure
