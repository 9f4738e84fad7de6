"""A step in CPU time and memory: `gauss_newton` beside Adam, and a mixed `Sum` beside squares.

Both take Burgers' equation on 4,608 points, in float64. The memory is what the compiled step holds.
"""

import dataclasses
import time
from collections.abc import Callable

import jax
import optax

import smodjax as smod
from experiments.helpers import common, equations
from smodjax._support import trees
from smodjax._support.trees import Tree

_WIDTHS = (25, 80, 257)  # of four layers: about 2,000, 20,000 and 200,000 parameters


def measured(update: Callable[[Tree, Tree, Tree], Tree], *arguments: Tree) -> tuple[float, float]:
    """Milliseconds and megabytes."""
    program = jax.jit(update).lower(*arguments).compile()
    times = []
    for _ in range(common.choose(5, 1)):
        began = time.process_time()
        jax.block_until_ready(program(*arguments))
        times.append(time.process_time() - began)
    return 1e3 * min(times), program.memory_analysis().temp_size_in_bytes / 1e6  # type: ignore[union-attr]


def of_ours(
    optimizer: optax.GradientTransformationExtraArgs, params: Tree, batch: Tree
) -> tuple[float, float]:
    def update(state: Tree, params: Tree, batch: Tree) -> Tree:
        return optimizer.update(None, state, params, batch=batch)

    return measured(update, optimizer.init(params), params, batch)


def by_size(width: int) -> common.Row:
    equation = equations.burgers()._replace(hidden=(width,) * 4)
    objective, params, batch = (
        equation.objective(),
        equation.start(0),
        equation.draw(jax.random.key(0)),
    )
    adam = optax.adam(1e-3)

    def update(state: Tree, params: Tree, batch: Tree) -> Tree:
        return adam.update(jax.grad(objective)(params, batch), state)

    figures = (
        *of_ours(smod.gauss_newton(objective), params, batch),
        *measured(update, adam.init(params), params, batch),
    )
    names = "gauss_newton, ms", "gauss_newton, MB", "Adam, ms", "Adam, MB"
    return {"parameters": trees.size(params)} | dict(zip(names, figures, strict=True))


def mixed(absolute: tuple[str, ...]) -> common.Row:
    """A `prox_linear` step on 600 rows, with these terms under the absolute loss."""
    equation = equations.burgers()
    terms = {term.name: term.composite for term in equation.objective().terms}
    terms |= {
        name: dataclasses.replace(terms[name], outer=smod.losses.absolute()) for name in absolute
    }
    drawn = equation.draw(jax.random.key(0))
    batch = {name: drawn[name][:count] for name, count in zip(drawn, (400, 100, 100), strict=True)}
    milliseconds = of_ours(smod.prox_linear(smod.Sum(**terms), 100.0), equation.start(0), batch)[0]
    return {"absolute terms": " and ".join(absolute) or "none", "ms": milliseconds}


def main() -> None:
    tables = {
        "benchmark_networks": [by_size(width) for width in common.choose(_WIDTHS, (4,))],
        "benchmark_mixed": [
            mixed(names) for names in common.choose([(), ("initial", "walls"), ("pde",)], [()])
        ],
    }
    for name, rows in tables.items():
        common.show(rows)
        common.save(name, rows)


if __name__ == "__main__":
    common.launch(main, __doc__)
