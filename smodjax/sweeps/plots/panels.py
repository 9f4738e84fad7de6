"""Drawing a sweep's results on one pair of axes. Bands span the seeds' 10th to 90th percentile.

The iterations to the target are means, as in the paper. What the runs measured, such as the
objective, is a median, since one run that diverged leaves no mean.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from smodjax._support import figures
from smodjax._support.figures import Style
from smodjax.sweeps.grid import NESTEROV, Momentum, axes_of, budget_of, steps_per_epoch, takes_of
from smodjax.sweeps.outcomes import Curve, Outcomes, shown

_LABELS = {"distance": "distance to the truth"}
# A run that ends this many times above its start has blown up, and must not flatten the others.
_OFF_THE_SCALE = 30
_MARKERS_PER_LINE = 6
_ALPHA = "step size α₀"
_MISSED = "missed the target"
_PAPER_NAMES = {"sgd": ("SGD", "SEGD"), "spl": ("SPL", "SEPL"), "spp": ("SPP", "SEPP")}
_NAMES = _PAPER_NAMES | {
    f"{model}_{suffix}": tuple(f"{word} {name}" for name in names)
    for model, names in _PAPER_NAMES.items()
    for suffix, word in (
        ("vr", "variance-reduced"),
        ("adaptive", "adaptive"),
        ("adagrad", "AdaGrad"),
        ("rmsprop", "RMSProp"),
    )
}
# Crosses of several curves at one place lie in lanes: this many points apart, and this share of
# the height of a panel.
_LANE_POINTS, _LANE_SHARE = 4.5, 0.034
# Names longer than this together do not fit under a panel, and are numbered in the legend.
_TICK_CHARACTERS = 18


class _Line(NamedTuple):
    """One curve.

    Attributes:
      samples: a row of runs for each x, with NaN for those that have not finished.
      failed: the runs that have no value to show.
      missed: the runs that missed the target, if that is not what `failed` means.
      joined: whether the line goes on to a point where all runs failed.
    """

    x: np.ndarray
    centre: np.ndarray
    samples: np.ndarray
    failed: np.ndarray
    style: Style
    missed: np.ndarray | None = None
    joined: bool = True


def draw_iterations(
    ax: Axes,
    results: Outcomes,
    batch_size: int,
    *,
    in_epochs: bool = False,
    momentums: Iterable[Momentum] | None = None,
) -> None:
    """Mean iterations or epochs to the target against alpha0. A failure counts as the budget."""
    per_epoch = steps_per_epoch(results.settings["samples"], batch_size)
    unit, lines = per_epoch if in_epochs else 1, []
    chosen = [key[2] for key in results.curves] if momentums is None else list(momentums)
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size and momentum in chosen:
            counts = np.maximum(curve.iterations, 1) / unit
            look = _style(results, method, momentum)
            lines.append(_Line(curve.alphas, np.nanmean(counts, 1), counts, _missed(curve), look))
    budget = budget_of(results.settings, batch_size) / unit
    ax.set(yscale="log", ylabel=f"{'epochs' if in_epochs else 'iterations'} to the target")
    ax.update_datalim([(1, budget), (1, budget / 2)], updatex=False)
    ax.axhline(budget, label="budget", **figures.GUIDE)
    _draw_by_step(ax, lines, _MISSED, budget)


def draw_speedup(ax: Axes, results: Outcomes) -> None:
    """The paper's T*_1 / T*_m against m, each at its best step size."""
    sizes, lines = sorted(results.settings["batch_sizes"]), []
    for method, momentum in dict.fromkeys((key[0], key[2]) for key in results.curves):
        curves = {
            m: results.curves[k] for m in sizes if (k := (method, m, momentum)) in results.curves
        }
        base, look = curves.get(sizes[0]), _style(results, method, momentum)
        if base is None or not base.reached.any():
            look["label"] += f": no run with m = {sizes[0]} reached the target"
            ax.plot([], [], **look)
            continue
        best = np.maximum([curve.iterations[curve.best] for curve in curves.values()], 1)
        missed = np.array([_missed(curve)[curve.best] for curve in curves.values()])
        time = np.nanmean(best[0])
        lines.append(
            _Line(np.array(list(curves)), time / np.nanmean(best, 1), time / best, missed, look)
        )
    ax.set(xscale="log", yscale="log", xlabel="batch size m", ylabel=f"speedup over m = {sizes[0]}")
    ax.plot(sizes, np.divide(sizes, sizes[0]), label="linear", **figures.GUIDE)
    _draw_lines(ax, lines, _MISSED, min([1, *(line.centre.min() for line in lines)]) / 2, False)
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    if min(np.diff(np.log(sizes)), default=1) < np.log(sizes[-1] / sizes[0]) / 10:
        ax.tick_params(axis="x", labelrotation=90)


def draw_speedup_by_step(ax: Axes, results: Outcomes, batch_size: int) -> None:
    """The paper's T*_1 / T_m(alpha0) against alpha0."""
    smallest, lines = min(results.settings["batch_sizes"]), []
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size:
            base = results.curves[method, smallest, momentum].mean.min()
            counts, look = np.maximum(curve.iterations, 1), _style(results, method, momentum)
            # A run that failed has no speedup, however small its budget of iterations.
            mean, each = base / np.nanmean(counts, 1), curve.reached * base / counts
            lines.append(_Line(curve.alphas, mean, each, _missed(curve), look))
    ax.set_ylabel(f"speedup over the best m = {smallest}")
    _draw_by_step(ax, lines, _MISSED, 0, upward=False)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= ax.get_ylim()[1]])


def draw_progress(ax: Axes, results: Outcomes, batch_size: int) -> None:
    """The share of the runs that have reached the target by each epoch, at the best step size."""
    per_epoch = steps_per_epoch(results.settings["samples"], batch_size)
    budget = results.settings["epochs"]
    for (method, m, momentum), curve in results.curves.items():
        if m == batch_size:
            look, best = _style(results, method, momentum), curve.best
            times = np.sort(curve.iterations[best, curve.reached[best]]) / per_epoch
            shares = 100 * np.arange(len(times) + 1) / np.isfinite(curve.iterations[best]).sum()
            at = _at_best(results, method, m, momentum)
            look["label"] += at if len(times) else ": no run did"
            look |= {"markevery": 0.1, "where": "post"}
            ax.step([0, *times, budget], [*shares, shares[-1]], **look)
    ends = [np.asarray(line.get_xdata())[-2] for line in ax.lines]
    ax.set(xlabel="epochs", ylabel="runs that have reached the target (%)", ylim=(-4, 104))
    ax.set_xlim(0, min(budget, 1.25 * max(ends, default=0) or budget))


def draw_curves(ax: Axes, results: Outcomes, batch_size: int, column: str = "objective") -> None:
    """A recorded column against epochs, at each method's best step size."""
    keys = _measured(results, batch_size, column)
    per_epoch = steps_per_epoch(results.settings["samples"], batch_size)
    histories = [results.history(*key, column=column) for key in keys]
    limits = _frame(ax, results, column, [values for _, values in histories])
    for number, (key, (steps, values)) in enumerate(zip(keys, histories, strict=True)):
        look, epochs = _style(results, key[0], key[2]), steps / per_epoch
        look["label"] += _at_best(results, *key)
        spread = _percentiles(values)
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


def draw_final(ax: Axes, results: Outcomes, batch_size: int, column: str = "objective") -> None:
    """Where the runs ended, against alpha0."""
    keys, lines = _measured(results, batch_size, column), []
    finals = [results.finals(*key, column=column) for key in keys]
    low, high = _frame(ax, results, column, finals)
    for key, values in zip(keys, finals, strict=True):
        median, look = _percentiles(values)[1], _style(results, key[0], key[2])
        clipped = np.clip(median, low, high), np.clip(values, low, high)
        curve, joined = results.curves[key], column not in results.metrics  # where high may be good
        missed = _missed(curve) if results.has_target else None
        lines.append(_Line(curve.alphas, *clipped, values > high, look, missed, joined))
    _draw_by_step(ax, lines, "blew up", high)
    ax.set_ylabel(f"final {ax.get_ylabel()}")


def draw_option(ax: Axes, results: Outcomes, method: str, batch_size: int, option: str) -> None:
    """A heat map of an option against alpha0, with a star at the best. Any other is at its best."""
    scores, measure = results.scores(method, batch_size, option)
    labels, alphas = axes_of(results.settings, method)[option], sorted(results.settings["alphas"])
    if measure == "iterations":
        failed = scores >= budget_of(results.settings, batch_size)
    else:
        start = results.settings.get("objective_at_start", np.inf)
        failed = np.isinf(scores) | (scores > _OFF_THE_SCALE * (abs(start) or np.inf))
    good = np.ma.masked_where(failed | np.isnan(scores), scores)
    if good.count():
        wide = good.min() > 0 and good.max() > 5 * good.min()
        image = ax.imshow(good, "viridis_r", "log" if wide else None, aspect="auto")
        title = "mean iterations" if measure == "iterations" else "median final objective"
        ax.figure.colorbar(image, ax=ax, label=title)
        ax.plot(
            *np.unravel_index(good.argmin(), good.shape)[::-1], "k*", markersize=9, label="best"
        )
    if failed.any():
        label = f"all runs {_MISSED}" if measure == "iterations" else "blew up"
        ax.plot(*np.nonzero(failed)[::-1], "x", color=figures.GUIDE["color"], label=label)
    ax.grid(False)
    every = slice(None, None, -(-len(alphas) // 5))
    ax.set_xticks(range(len(alphas))[every], [shown(float(f"{x:.3g}")) for x in alphas[every]])
    ax.set_yticks(range(len(labels)), [figures.plain(shown(x)) for x in labels])
    ax.set(xlim=(-0.5, len(alphas) - 0.5), ylim=(-0.5, len(labels) - 0.5), xlabel=_ALPHA)
    ax.set(ylabel=option, title=f"{_style(results, method, 0.0)['label']}, m = {batch_size}")


def _at_best(results: Outcomes, method: str, batch_size: int, momentum: Momentum) -> str:
    """The end of a curve's label."""
    key, words = (method, batch_size, momentum), [""]
    words += [
        f"{name} = {figures.plain(shown(x))}" for name, x in results.best_options(*key).items()
    ]
    has_rate = "alpha0" in takes_of(results.settings, method)
    return ", ".join([*words, f"α₀ = {results.best_alpha(*key):.3g}" if has_rate else "any α₀"])


def _measured(results: Outcomes, batch_size: int, column: str) -> list[tuple[str, int, Momentum]]:
    """The curves that have this column: a metric of the state may not apply to a method."""
    keys = curve_keys(results, batch_size)
    if column not in results.metrics:
        return keys
    known = set(results.traces["method"][~np.isnan(results.traces[column])])
    return [key for key in keys if key[0] in known]


def _style(results: Outcomes, method: str, momentum: Momentum) -> Style:
    """The method sets the colour and the marker, and its schedule and momentum set the dashes."""
    labels = [label.partition("/") for label in results.settings["methods"]]
    variants = [(label[2], beta) for label in labels for beta in results.settings["momentums"]]
    name, _, schedule = method.partition("/")
    variants += [(label[2], 0.0) for label in labels]  # of the methods that take no momentum
    dashes = list(dict.fromkeys([("", 0.0), *variants])).index((schedule, momentum))
    polyak = bool(momentum) and not isinstance(momentum, str)
    words = [_NAMES.get(name, (name, name))[polyak], schedule.replace("_", " ")]
    beta = (
        f"β = {momentum:g}"
        if polyak
        else figures.plain(str(momentum or "")).replace(NESTEROV, "Nesterov")
    )
    return figures.method_style(name, (label[0] for label in labels)) | {
        "label": ", ".join(filter(None, [*map(figures.plain, words), beta])),
        "linestyle": figures.DASHES[dashes % len(figures.DASHES)],
        "linewidth": 1.3,
    }


def _percentiles(values: np.ndarray) -> np.ndarray:
    """The 10th, 50th and 90th of each row, which may hold infinity, and NaN for unfinished runs."""
    huge = np.finfo(float).max / 4  # between two of these, interpolation does not overflow
    rows = [np.clip(row[~np.isnan(row)], -huge, huge) for row in values]
    found = np.array([np.percentile(r, [10, 50, 90]) if len(r) else [np.nan] * 3 for r in rows]).T
    return np.where(np.abs(found) > huge / 1e3, np.copysign(np.inf, found), found)


def _missed(curve: Curve) -> np.ndarray:
    return ~curve.reached & ~np.isnan(curve.iterations)


def _key(ax: Axes, label: str, marker: str) -> None:
    grey = figures.GUIDE["color"]
    ax.plot([], [], marker, color=grey, markerfacecolor="white", markersize=5, label=label)


def _draw_lines(
    ax: Axes, lines: Sequence[_Line], failure: str, edge: float, upward: bool = True
) -> None:
    """Lines with their bands. A marker is hollow where some runs failed.

    Where all did, the line ends at `edge`, the value that stands for failure, with a cross beyond.
    """
    lanes = 0
    for x, centre, samples, failed, look, missed, joined in lines:
        finished = ~np.isnan(samples)
        some = (failed if missed is None else failed | missed).any(axis=1)
        every = (failed | ~finished).all(axis=1) & finished.any(axis=1)
        centre = np.where(every, edge if joined else np.nan, centre)
        gaps = np.flatnonzero(every[1:] & every[:-1]) + 1
        path = [np.insert(np.asarray(values, float), gaps, np.nan) for values in (x, centre)]
        ax.plot(*path, markevery=np.insert(~some, gaps, False).tolist(), **look)
        low, _, high = _percentiles(samples)
        ax.fill_between(x, low, high, ~every, color=look["color"], alpha=0.14, linewidth=0)
        dots: Style = look | {"label": None, "linestyle": "none", "markerfacecolor": "white"}
        if (some & ~every).any():
            ax.plot(x[some & ~every], centre[some & ~every], zorder=2.5, **dots)
            _key(ax, f"some runs {failure if missed is None else _MISSED}", "o")
        if every.any():
            lanes += 1
            shift = lanes * _LANE_POINTS * (1 if upward else -1)
            beyond = offset_copy(ax.transData, cast(Figure, ax.figure), y=shift, units="points")
            crosses: Style = dots | {"marker": "x", "markersize": 4, "markeredgewidth": 1.3}
            ax.plot(x[every], np.full(every.sum(), edge), transform=beyond, scaley=False, **crosses)
            ax.update_datalim([(place, edge) for place in x[every]])
            _key(ax, f"all runs {failure}", "x")
    if lanes:
        ax.autoscale_view()
        _make_room(ax, edge, (lanes + 1) * _LANE_SHARE, upward)


def _make_room(ax: Axes, edge: float, share: float, upward: bool) -> None:
    scale = ax.yaxis.get_transform()
    low, high, at = scale.transform([*ax.get_ylim(), edge])
    room = (max(high, at) - min(low, at)) * share / (1 - min(share, 0.5))
    limits = (low, max(high, at + room)) if upward else (min(low, at - room), high)
    ax.set_ylim(*scale.inverted().transform(limits))


def _draw_by_step(
    ax: Axes, lines: Sequence[_Line], failure: str, edge: float, upward: bool = True
) -> None:
    """Against the step size. If there is only one, side by side and with a dot for every run."""
    alphas = {alpha for line in lines for alpha in line.x}
    if len(alphas) != 1:
        ax.set(xscale="log", xlabel=_ALPHA)
        _draw_lines(ax, lines, failure, edge, upward)
        return
    for place, line in enumerate(lines):
        spread = place + np.linspace(0.12, 0.38, line.samples.size)
        values = np.where(line.failed[0], edge, line.samples[0])
        for marker, chosen in ((".", ~line.failed[0]), ("x", line.failed[0])):
            ax.plot(spread[chosen], values[chosen], marker, color=line.style["color"], markersize=3)
    names = [line.style["label"] for line in lines]
    numbered = sum(map(len, names)) > _TICK_CHARACTERS
    placed = []
    for place, line in enumerate(lines):
        label = f"{place + 1}: {names[place]}" if numbered else names[place]
        look = line.style | {"markersize": 1.5 * line.style["markersize"], "label": label}
        placed.append(line._replace(x=np.array([place]), style=look))
    _draw_lines(ax, placed, failure, edge, upward)
    ax.set_xticks(range(len(lines)), map(str, range(1, len(lines) + 1)) if numbered else names)
    ax.set(xlim=(-0.5, len(lines) - 0.3), xlabel=f"{_ALPHA} = {alphas.pop():.3g}; a dot per run")


def curve_keys(results: Outcomes, batch_size: int) -> list[tuple[str, int, Momentum]]:
    return [key for key in results.curves if key[1] == batch_size]


def _frame(
    ax: Axes, results: Outcomes, column: str, values: Sequence[np.ndarray]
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
