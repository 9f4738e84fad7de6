"""The paper's instances and sweeps. Figures that need the same sweep share its result folder."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import smodjax as smod
from experiments.helpers import common
from experiments.helpers.common import FLAGS, choose
from smodjax._support import figures
from smodjax.problems import blind_deconvolution, images, phase_retrieval
from smodjax.sweeps import plots


class Sweep(NamedTuple):
    title: str
    folder: Path
    results: smod.Results


def digits() -> tuple[str, np.ndarray, np.ndarray]:
    """Their source, labels and images."""
    return _digits(FLAGS.digits)


@functools.cache
def _digits(path: str | None) -> tuple[str, np.ndarray, np.ndarray]:
    if path is None:
        return "scikit-learn", *images.bundled_digits()
    return Path(path).name, *images.read_zipcode(path)


def _instance(name: str) -> tuple[str, smod.Problem]:
    """The title and the problem for a name such as phase_p2, blind_p3 or digit24_p2."""
    kind, tenths = name.split("_p")
    p_fail, module = int(tenths) / 10, blind_deconvolution if kind == "blind" else phase_retrieval
    label = {"phase": "synthetic", "blind": "blind"}.get(kind, kind.replace("digit", "digit "))
    title = rf"{label}, $p_\mathrm{{fail}}$ = {p_fail}"
    if FLAGS.instances:
        return title, module.load(Path(FLAGS.instances) / f"{name}.npz")
    if not kind.startswith("digit"):
        return title, module.generate(*choose((300, 100), (96, 32)), p_fail=p_fail)
    source, _, pictures = digits()
    image = images.pick(pictures, int(kind.removeprefix("digit")))
    return f"{source} {title}", images.hadamard_problem(choose(image, image[::2, ::4]), p_fail)


def _sweep(name: str, alphas: tuple[float, float], epochs: int, **grid: Any) -> Sweep:
    title, problem = _instance(name)
    # The authors' results on digit24_p3 come from a random start, whatever their text says.
    near = name.startswith("digit") and not (FLAGS.instances and name == "digit24_p3")
    grid |= {
        "alphas": np.geomspace(*alphas, choose(10, 3)).tolist(),
        "epochs": choose(epochs, 40),
        "seeds": common.seeds(),
        "start": "near_truth" if near else "random",
    }
    digest = hashlib.sha256(repr(grid).encode() + problem.data["b"].tobytes()).hexdigest()[:8]
    folder = common.out() / "sweeps" / f"{name}-{epochs}-{digest}"
    return Sweep(title, folder, smod.sweep(problem, out=folder, progress=not FLAGS.quick, **grid))


def middle_sizes() -> Sequence[int]:
    return choose((8, 32), (4,))


def minibatch_sweep(name: str, small_steps: bool = False) -> Sweep:
    """Batch sizes up to 64. In blind deconvolution SPP runs only with `small_steps`."""
    alphas = (0.01, 10.0) if small_steps else (1, 1000) if name.startswith("digit") else (0.1, 100)
    without_spp = name.startswith("blind") and not small_steps
    methods = ("sgd", "spl") if without_spp else ("sgd", "spl", "spp")
    return _sweep(
        name, alphas, 200, methods=methods, batch_sizes=choose((1, 4, 8, 16, 32, 64), (1, 4))
    )


def momentum_sweep(name: str, batch_size: int) -> Sweep:
    alphas, momentums = {
        "phase": ((0.01, 1.0), (0.0, 0.6)),
        "digit": ((1.0, 10.0), (0.0, 0.9)),
        "blind": ((0.01, 10.0), (0.0, 0.2, 0.6)),
    }[name[:5]]
    sizes, momentums = choose(
        ((batch_size,), momentums), ((min(batch_size, 4),), (0.0, momentums[-1]))
    )
    return _sweep(name, alphas, 400, batch_sizes=sizes, momentums=momentums)


def _rows(sweeps: Iterable[Sweep]) -> list[common.Row]:
    rows: list[common.Row] = []
    for folder, results in {sweep.folder: sweep.results for sweep in sweeps}.items():
        for (method, m, momentum), curve in results.curves.items():
            for i, alpha0 in enumerate(curve.alphas):
                reached, iterations = curve.reached[i], common.spread(curve.iterations[i])
                rows.append(
                    {"sweep": folder.name, "method": method, "m": m, "momentum": momentum}
                    | {"alpha0": alpha0, "reached": reached.sum()}
                    | {f"iterations_{name}": value for name, value in iterations.items()}
                    | {"best_speedup": results.speedup(method, m, momentum)}
                    | {"distance": np.median(curve.distance[i, reached]) if reached.any() else ""}
                )
    return rows


Panel = tuple[Sweep, str, Callable[[Any, smod.Results], None]]


def save_panels(name: str, panels: Sequence[Panel]) -> None:
    """Saves a figure of (sweep, addition to its title, draw function), and the sweeps' numbers."""
    figure, axes = figures.panels(len(panels), columns=4)
    for ax, (sweep, more, draw) in zip(axes, panels, strict=True):
        draw(ax, sweep.results)
        ax.set_title(sweep.title + more.replace(", ", "\n", 1))
        if (spec := ax.get_subplotspec()) and not spec.is_first_col():
            ax.set_ylabel("")  # a row shows one quantity
    common.save(name, _rows(panel[0] for panel in panels), figure)


def step_size_panels(sweeps: Sequence[Sweep]) -> list[Panel]:
    """A row of speedups and a row of iterations, against alpha0."""
    return [
        (sweep, f", m = {m}", functools.partial(draw, batch_size=m))
        for draw in (plots.draw_speedup_by_step, plots.draw_iterations)
        for sweep in sweeps
        for m in middle_sizes()
    ]


def epochs_panel(name: str, batch_size: int, momentums: Sequence[float] | None = None) -> Panel:
    sweep = momentum_sweep(name, batch_size)
    (m,) = sweep.results.settings["batch_sizes"]
    beta = f", β = {(momentums or sweep.results.settings['momentums'])[-1]:g}"

    def draw(ax: Any, results: smod.Results) -> None:
        """The panels differ in β and share a legend, so β goes in the title."""
        plots.draw_iterations(ax, results, m, in_epochs=True, momentums=momentums)
        for line in ax.lines:
            if line.get_label().endswith(beta):
                line.set(label=line.get_label().removesuffix(beta), linestyle=figures.DASHES[1])

    return sweep, f", m = {m}{beta}", draw
