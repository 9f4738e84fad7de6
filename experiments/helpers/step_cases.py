"""A step of each method, loss, solver and form of Jacobian, and fits, as functions to compile."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import smodjax as smod
from smodjax import losses, regularizers

Case = tuple[Callable[..., Any], tuple[Any, ...]]


def _squared_product(x: Any, sample: Any) -> Any:
    return (sample[0] @ x) ** 2 - sample[1]


def _looked_up(x: Any, sample: Any) -> Any:
    return x[0][sample[0]] @ x[1][sample[1]] - sample[2]


def _step(method: Any, objective: Any, given: tuple[Any, ...], **options: Any) -> Case:
    def update(x: Any, batch: Any) -> Any:
        optimizer = method(objective, learning_rate=0.5, **options)
        return optimizer.update(None, optimizer.init(x), x, batch=batch, indices=np.arange(4))

    return update, given


def _fit(objective: Any, given: tuple[Any, ...], **options: Any) -> Case:
    return lambda x, data: smod.solve(objective, data, x, **options).params, given


def _derivative(case: Case) -> Case:
    """That of the first result's sum, in the data."""
    function, given = case
    return jax.grad(lambda *given: jax.tree.leaves(function(*given))[0].sum(), 1), given


def _gauss_newton(objective: Any, learning_rate: float) -> Any:
    return smod.gauss_newton(objective, max_rows=8, max_learning_rate=learning_rate)


def _adaptive(objective: Any, learning_rate: float) -> Any:
    return smod.adaptive(smod.prox_linear, objective, max_learning_rate=learning_rate)


def cases(dtype: str) -> dict[str, Case]:
    def dense(m: int = 32, d: int = 100, *residuals: int) -> tuple[Any, ...]:
        return np.ones(d, dtype), (np.ones((m, *residuals, d), dtype), np.ones(m, dtype))

    def of(loss: Any, **options: Any) -> Any:
        return smod.Composite(loss, _squared_product, **options)

    matrix = scipy.sparse.random(32, 5000, density=0.01, random_state=0, dtype=dtype)
    sparse = np.ones(5000, dtype), (smod.sparse_rows(matrix), np.ones(32, dtype))
    factors = 2 * (np.ones((1000, 10), dtype),), (np.arange(32), np.arange(32), np.ones(32, dtype))
    absolute, spl = of(losses.absolute()), functools.partial(_step, smod.prox_linear)
    corrected = functools.partial(smod.variance_reduced, smod.prox_linear, data=dense()[1])
    mixed = smod.Sum(a=of(losses.squared()), b=0.5 * absolute)
    soft_threshold = losses.custom(
        lambda r: jnp.sum(jnp.abs(r)), lambda r, step: r - jnp.clip(r, -step, step)
    )
    return {
        "subgradient": _step(smod.subgradient, absolute, dense()),
        "prox_linear": spl(absolute, dense()),
        "prox_point": _step(smod.prox_point, absolute, dense()),
        "truncated": _step(smod.truncated, absolute, dense()),
        "adaptive": _step(_adaptive, of(losses.squared()), dense()),
        "variance_reduced": _step(corrected, of(losses.squared()), dense()),
        "gauss_newton on a Sum": _step(
            _gauss_newton, mixed, (dense()[0], dict.fromkeys("ab", dense()[1]))
        ),
        "hinge": spl(of(losses.hinge()), dense()),
        "quantile": spl(of(losses.quantile(0.3)), dense()),
        "huber": spl(of(losses.huber()), dense()),
        "squared, by Cholesky": spl(of(losses.squared()), dense()),
        "logistic": spl(of(losses.logistic()), dense()),
        "softmax": spl(of(losses.softmax_cross_entropy()), dense(8, 100, 3)),
        "poisson": spl(of(losses.poisson(lambda sample: sample[1])), dense()),
        "norm": spl(of(losses.norm()), dense(8, 100, 3)),
        "maximum": spl(of(losses.maximum()), dense(8, 100, 3)),
        "cauchy": spl(of(losses.cauchy()), dense()),
        "tukey": spl(of(losses.tukey()), dense()),
        "custom, smooth": spl(of(losses.custom(lambda r: jnp.sum(r**4))), dense()),
        "custom, with a prox": spl(of(soft_threshold), dense()),
        "weights": spl(of(losses.huber(), weight=lambda sample: sample[1]), dense()),
        "l1": spl(absolute, dense(), regularizer=regularizers.l1(0.1)),
        "OSQP": spl(absolute, dense(), solver=smod.solvers.box_osqp()),
        "interior point": spl(absolute, dense(400, 5)),
        "lookups": spl(smod.Composite(losses.absolute(), _looked_up), factors),
        "sparse rows": spl(of(losses.logistic()), sparse, regularizer=regularizers.l2_squared(0.1)),
        "a step's derivative": _derivative(_step(smod.prox_point, absolute, dense())),
        "solve": _fit(absolute, dense(50, 3)),
        "solve, a Sum": _fit(mixed, (dense(50, 3)[0], dict.fromkeys("ab", dense(50, 3)[1]))),
        "solve, sparse": _fit(of(losses.hinge()), sparse, regularizer=regularizers.l1(0.1)),
        "solve's derivative": _derivative(_fit(of(losses.squared()), dense(50, 3), max_epochs=0)),
    }
