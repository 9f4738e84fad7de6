"""A step of each method, loss and solver, and a fit, as functions to compile."""

from collections.abc import Callable
from typing import Any

import numpy as np

import smodjax as smod
from smodjax import losses, regularizers

Case = tuple[Callable[..., Any], tuple[Any, ...]]


def _inner(x: Any, sample: Any) -> Any:
    return (sample[0] @ x) ** 2 - sample[1]


def cases(dtype: str) -> dict[str, Case]:
    def inputs(m: int = 32, d: int = 100, *residuals: int) -> tuple[Any, ...]:
        return np.ones(d, dtype), (np.ones((m, *residuals, d), dtype), np.ones(m, dtype))

    def step(method: Any, loss: Any, given: tuple[Any, ...] = inputs(), **options: Any) -> Case:
        def update(x: Any, batch: Any) -> Any:
            optimizer = method(smod.Composite(loss, _inner), 0.5, **options)
            return optimizer.update(None, optimizer.init(x), x, batch=batch, indices=np.arange(4))

        return update, given

    def fit(loss: Any) -> Case:
        return lambda x, data: smod.solve(smod.Composite(loss, _inner), data, x).params, inputs(
            50, 3
        )

    absolute, spl = losses.absolute(), smod.prox_linear
    return {
        "subgradient": step(smod.subgradient, absolute),
        "prox_linear": step(spl, absolute),
        "prox_point": step(smod.prox_point, absolute),
        "truncated": step(smod.truncated, absolute),
        "hinge": step(spl, losses.hinge()),
        "quantile": step(spl, losses.quantile(0.3)),
        "huber": step(spl, losses.huber()),
        "squared, by Cholesky": step(spl, losses.squared()),
        "logistic": step(spl, losses.logistic()),
        "softmax": step(spl, losses.softmax_cross_entropy(), inputs(8, 100, 3)),
        "l1": step(spl, absolute, regularizer=regularizers.l1(0.1)),
        "OSQP": step(spl, absolute, solver=smod.solvers.box_osqp()),
        "interior point": step(spl, absolute, inputs(400, 5)),
        "solve": fit(absolute),
    }
