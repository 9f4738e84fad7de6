"""Making and saving figures without touching pyplot's global state."""

import io
import math
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from smodjax._support import output

Style = dict[str, Any]  # keyword arguments of matplotlib's `plot`

# A page shows a figure about 850 pixels wide. At this many inches, its text is then 10 pixels high.
_WIDEST = 10.4
_DPI = 130
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TICK_SIZE, _LABEL_SIZE = 8.5, 9.5

# Colours differ in lightness and markers in shape, so lines stay apart in grey. Markers shrink down
# the list, so that those of methods that coincide lie inside each other.
_METHODS = {
    "sgd": ("#E8A317", "o", 6.0),
    "spl": ("#14509E", "s", 4.0),
    "spp": ("#1A9E6E", "^", 3.6),
    "truncated": ("#C4381F", "D", 3.4),
    "adam": ("#1A1A1A", "v", 4.2),
    "momo": ("#D98BB8", "P", 4.2),
}
_SAME_METHOD = {"subgradient": "sgd", "prox_linear": "spl", "prox_point": "spp"}
_OTHERS = [
    ("#5B2A86", "p", 5.0),
    ("#6BC1EC", "<", 4.6),
    ("#8A5A2B", ">", 4.6),
    ("#8C8C8C", "*", 6.0),
    ("#B5B82C", "d", 4.6),
    ("#E0409A", "h", 5.0),
]
DASHES = (
    "-",
    (0, (3.5, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (8, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
)
GUIDE: Style = {"color": "0.35", "linestyle": ":", "linewidth": 1}


def _canonical(method: str) -> str:
    return _SAME_METHOD.get(method.lower(), method.lower())


def method_style(method: str, among: Iterable[str] = ()) -> Style:
    """The colour and marker of a method, which follow from its name in every figure.

    Only where two of the methods `among` would look alike does one give way.
    """
    name, looks = _canonical(method), dict(_METHODS)
    for other in dict.fromkeys([*map(_canonical, [*among, method])]):
        if other not in looks:
            first = zlib.crc32(other.encode()) % len(_OTHERS)
            choices = _OTHERS[first:] + _OTHERS[:first]
            looks[other] = min(choices, key=list(looks.values()).count)
    return dict(zip(("color", "marker", "markersize"), looks[name], strict=True))


def plain(text: str) -> str:
    """A user's text, in which a dollar sign must not start a formula."""
    return text.replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, in rows of at most `columns`.

    `height` is that of a panel four inches wide. Narrower ones are lower.
    """
    columns = max(1, min(count, columns))
    rows, width = max(1, -(-count // columns)), min(max(4.0 * columns, 5.5), _WIDEST)
    height *= min(1, math.sqrt(width / columns / 4))
    figure = Figure(figsize=(width, height * rows + 0.3), dpi=_DPI, layout="constrained")
    FigureCanvasAgg(figure)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def entries(axes: Iterable[Axes]) -> dict[str, Artist]:
    """The labelled artists of some axes, each label once. Grey guides come after the lines."""
    found: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        found.update(zip(labels, handles, strict=True))

    def is_guide(label: str) -> bool:
        return str(getattr(found[label], "get_color", str)()) == GUIDE["color"]

    return {label: found[label] for label in sorted(found, key=is_guide)}


def legend(figure: Figure, shown: dict[str, Artist] | None = None) -> None:
    """One legend below all panels, in the fewest rows that fit. The figure grows to hold it."""
    shown = entries(figure.axes) if shown is None else shown
    for rows in range(1, len(shown) + 1):
        drawn = figure.legend(
            list(shown.values()),
            list(shown),
            loc="outside lower center",
            ncols=-(-len(shown) // rows),
            frameon=False,
            fontsize=_LABEL_SIZE,
            handlelength=2.8,
            columnspacing=1.4,
        )
        box = drawn.get_window_extent()
        if rows == len(shown) or box.width <= 0.98 * figure.bbox.width:
            figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
            return
        drawn.remove()


def _power(value: float, _: float | None = None) -> str:
    """In Unicode, because matplotlib's formulas take as long as the rest of a figure."""
    mantissa, exponent = f"{value:.1e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}·"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _label_logarithms(axis: Axis, crowded: bool) -> None:
    """Short labels on a logarithmic axis, and some between the decades if it spans few."""
    if axis.get_scale() != "log" or not isinstance(axis.get_major_locator(), ticker.LogLocator):
        return
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high) - math.log10(low)
    axis.set_minor_locator(ticker.NullLocator())
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_major_formatter("{x:,g}")
        return
    if decades < (2.4 if crowded else 3.2):
        between = (1, 3) if crowded or decades > 2.4 else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=between, numticks=9))
    short = low > 1e-3 and high < 1e5 and decades < (4 if crowded else 6)
    axis.set_major_formatter("{x:,g}" if short else _power)


def finish(figure: Figure) -> None:
    """Gives all figures the same type sizes and tick labels."""
    for ax in figure.axes:
        ax.tick_params(labelsize=_TICK_SIZE)
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_fontsize(_LABEL_SIZE)
        _label_logarithms(ax.xaxis, crowded=True)
        _label_logarithms(ax.yaxis, crowded=False)


def save(figure: Figure, path: Path) -> Path:
    output.make_folder(path.parent)
    finish(figure)
    buffer = io.BytesIO()
    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure).print_png(buffer)  # savefig would draw it twice
    output.write(path, buffer.getvalue())
    return path
