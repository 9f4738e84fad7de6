"""How a curve of a sweep looks, and how its failed runs look."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.transforms import offset_copy

from smodjax._support import figures
from smodjax.sweeps.grid import Momentum
from smodjax.sweeps.outcomes import Curve, Outcomes

ALPHA = "step size α₀"
MISSED = "missed the target"
_PAPER_NAMES = {"sgd": ("SGD", "SEGD"), "spl": ("SPL", "SEPL"), "spp": ("SPP", "SEPP")}
_NAMES = _PAPER_NAMES | {
    f"{model}_{suffix}": tuple(f"{word} {name}" for name in names)
    for model, names in _PAPER_NAMES.items()
    for suffix, word in (("vr", "variance-reduced"), ("adaptive", "adaptive"))
}
# Crosses of several curves at one place lie in lanes: this many points apart, and this share of
# the height of a panel.
_LANE_POINTS, _LANE_SHARE = 4.5, 0.034
# Names longer than this together do not fit under a panel, and are numbered in the legend.
_TICK_CHARACTERS = 18


def style(results: Outcomes, method: str, momentum: Momentum) -> dict[str, Any]:
    """The method sets the colour and the marker, and its schedule and momentum set the dashes."""
    labels = [label.partition("/") for label in results.settings["methods"]]
    variants = [(label[2], beta) for label in labels for beta in results.settings["momentums"]]
    name, _, schedule = method.partition("/")
    dashes = list(dict.fromkeys([("", 0.0), *variants])).index((schedule, momentum))
    polyak = bool(momentum) and not isinstance(momentum, str)
    words = [_NAMES.get(name, (name, name))[polyak], schedule.replace("_", " ")]
    beta = f"β = {momentum:g}" if polyak else str(momentum or "").title()
    return figures.method_style(name, (label[0] for label in labels)) | {
        "label": ", ".join(filter(None, [*map(figures.plain, words), beta])),
        "linestyle": figures.DASHES[dashes % len(figures.DASHES)],
        "linewidth": 1.3,
    }


def percentiles(values: np.ndarray) -> np.ndarray:
    """The 10th, 50th and 90th of each row, which may hold infinity, and NaN for unfinished runs."""
    huge = np.finfo(float).max / 4  # between two of these, interpolation does not overflow
    rows = [np.clip(row[~np.isnan(row)], -huge, huge) for row in values]
    found = np.array([np.percentile(r, [10, 50, 90]) if len(r) else [np.nan] * 3 for r in rows]).T
    return np.where(np.abs(found) > huge / 1e3, np.copysign(np.inf, found), found)


class Line(NamedTuple):
    """One curve.

    Attributes:
      samples: a row of runs for each x, with NaN for those that have not finished.
      failed: the runs that have no value to show.
      missed: the runs that missed the target, if that is not what `failed` means.
      joined: whether the line goes on to a point where all runs failed.
    """

    x: Any
    centre: np.ndarray
    samples: np.ndarray
    failed: np.ndarray
    style: dict[str, Any]
    missed: np.ndarray | None = None
    joined: bool = True


def missed(curve: Curve) -> np.ndarray:
    return ~curve.reached & ~np.isnan(curve.iterations)


def _key(ax: Any, label: str, marker: str) -> None:
    grey = figures.GUIDE["color"]
    ax.plot([], [], marker, color=grey, markerfacecolor="white", markersize=5, label=label)


def draw(ax: Any, lines: Sequence[Line], failure: str, edge: float, upward: bool = True) -> None:
    """Lines with their bands. A marker is hollow where some runs failed.

    Where all did, the line ends at `edge`, the value that stands for failure, with a cross beyond.
    """
    lanes = 0
    for x, centre, samples, failed, look, missed, joined in lines:
        x, finished = np.asarray(x), ~np.isnan(samples)
        some = (failed if missed is None else failed | missed).any(axis=1)
        every = (failed | ~finished).all(axis=1) & finished.any(axis=1)
        centre = np.where(every, edge if joined else np.nan, centre)
        gaps = np.flatnonzero(every[1:] & every[:-1]) + 1
        path = [np.insert(np.asarray(values, float), gaps, np.nan) for values in (x, centre)]
        ax.plot(*path, markevery=np.insert(~some, gaps, False).tolist(), **look)
        low, _, high = percentiles(samples)
        ax.fill_between(x, low, high, ~every, color=look["color"], alpha=0.14, linewidth=0)
        dots = look | {"label": None, "linestyle": "none", "markerfacecolor": "white"}
        if (some & ~every).any():
            ax.plot(x[some & ~every], centre[some & ~every], **dots | {"zorder": 2.5})
            _key(ax, f"some runs {failure if missed is None else MISSED}", "o")
        if every.any():
            lanes += 1
            shift = lanes * _LANE_POINTS * (1 if upward else -1)
            beyond = offset_copy(ax.transData, ax.figure, y=shift, units="points")
            crosses = dots | {"marker": "x", "markersize": 4, "markeredgewidth": 1.3}
            ax.plot(x[every], np.full(every.sum(), edge), transform=beyond, scaley=False, **crosses)
            ax.update_datalim([(place, edge) for place in x[every]])
            _key(ax, f"all runs {failure}", "x")
    if lanes:
        ax.autoscale_view()
        _make_room(ax, edge, (lanes + 1) * _LANE_SHARE, upward)


def _make_room(ax: Any, edge: float, share: float, upward: bool) -> None:
    scale = ax.yaxis.get_transform()
    low, high, at = scale.transform([*ax.get_ylim(), edge])
    room = (max(high, at) - min(low, at)) * share / (1 - min(share, 0.5))
    limits = (low, max(high, at + room)) if upward else (min(low, at - room), high)
    ax.set_ylim(scale.inverted().transform(limits))


def draw_by_step(
    ax: Any, lines: Sequence[Line], failure: str, edge: float, upward: bool = True
) -> None:
    """Against the step size. If there is only one, side by side and with a dot for every run."""
    alphas = {alpha for line in lines for alpha in line.x}
    if len(alphas) != 1:
        ax.set(xscale="log", xlabel=ALPHA)
        draw(ax, lines, failure, edge, upward)
        return
    for place, line in enumerate(lines):
        spread = place + np.linspace(0.12, 0.38, line.samples.size)
        shown = np.where(line.failed[0], edge, line.samples[0])
        for marker, chosen in ((".", ~line.failed[0]), ("x", line.failed[0])):
            ax.plot(spread[chosen], shown[chosen], marker, color=line.style["color"], markersize=3)
    names = [line.style["label"] for line in lines]
    numbered = sum(map(len, names)) > _TICK_CHARACTERS
    placed = []
    for place, line in enumerate(lines):
        label = f"{place + 1}: {names[place]}" if numbered else names[place]
        look = line.style | {"markersize": 1.5 * line.style["markersize"], "label": label}
        placed.append(line._replace(x=[place], style=look))
    draw(ax, placed, failure, edge, upward)
    ax.set_xticks(range(len(lines)), map(str, range(1, len(lines) + 1)) if numbered else names)
    ax.set(xlim=(-0.5, len(lines) - 0.3), xlabel=f"{ALPHA} = {alphas.pop():.3g}; a dot per run")
