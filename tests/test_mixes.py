"""Seeded mixes of losses, regularizers, frozen sets and preconditioners, against cvxpy.

A seed fixes what a program is compiled for. Its draws change only arrays.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest

import smodjax as smod
from smodjax.regularizers import ball, box, elastic_net, l1, l2_squared, nonnegative, simplex

SIZES, ROWS = {"k": 3, "u": 2, "w": 5}, 14
LOSSES = {
    "absolute": (smod.losses.absolute(), cp.abs),
    "squared": (smod.losses.squared(), lambda r: cp.square(r) / 2),
    "huber": (smod.losses.huber(0.5), lambda r: cp.huber(r, 0.5) / 2),
    "quantile": (smod.losses.quantile(0.2), lambda r: cp.maximum(0.2 * r, -0.8 * r)),
    "hinge": (smod.losses.hinge(), cp.pos),
    "logistic": (smod.losses.logistic(), cp.logistic),
}
# With a weight c: ours, and cvxpy's penalty and constraints. Every start lies within them.
REGULARIZERS = {
    "none": (lambda c: None, lambda x, c: (0, [])),
    "l1": (l1, lambda x, c: (c * cp.norm1(x), [])),
    "ridge": (l2_squared, lambda x, c: (c * cp.sum_squares(x) / 2, [])),
    "l1 + nonnegative": (
        lambda c: l1(c) + nonnegative(),
        lambda x, c: (c * cp.norm1(x), [x >= 0]),
    ),
    "net + two boxes": (
        lambda c: box(0.01, 2.0) + elastic_net(c, 2 * c) + box(-1.0, 0.9),
        lambda x, c: (c * (cp.norm1(x) + cp.sum_squares(x)), [x >= 0.01, x <= 0.9]),
    ),
    "ball": (lambda c: ball(1.0), lambda x, c: (0, [cp.norm(x) <= 1])),
    "simplex": (lambda c: simplex(), lambda x, c: (0, [x >= 0, cp.sum(x) == 1])),
    "ball + net + nonnegative": (
        lambda c: ball(1.0) + elastic_net(c, 2 * c) + nonnegative(),
        lambda x, c: (c * (cp.norm1(x) + cp.sum_squares(x)), [x >= 0, cp.norm(x) <= 1]),
    ),
    "ridge + simplex + l1": (
        lambda c: l2_squared(c) + simplex() + l1(c),
        lambda x, c: (c * (cp.norm1(x) + cp.sum_squares(x) / 2), [x >= 0, cp.sum(x) == 1]),
    ),
}


def inner(params, sample):
    return sum(sample[name] @ params[name] for name in SIZES) - sample["y"]


def draw(rng):
    data = {name: rng.normal(size=(ROWS, n)) * 3 ** rng.normal(size=n) for name, n in SIZES.items()}
    data["y"] = 3 * rng.normal(size=ROWS)
    start = {name: 0.1 + (1 - 0.1 * n) * rng.dirichlet(np.ones(n)) for name, n in SIZES.items()}
    return data, start, 10 ** rng.uniform(-2, 1)


class Mix(NamedTuple):
    losses: list[str]
    regularizers: dict[str, str]
    frozen: dict

    @classmethod
    def of(cls, rng, kinds=tuple(REGULARIZERS)):
        losses = rng.choice(list(LOSSES), rng.integers(1, 3)).tolist()
        names = {name: str(rng.choice(kinds)) for name in SIZES}
        frozen = {"u": bool(rng.integers(2)), "w": rng.permutation(5) < rng.integers(3)}
        return cls(losses, names, frozen)

    @property
    def objective(self):
        terms = {f"t{i}": smod.Composite(LOSSES[x][0], inner) for i, x in enumerate(self.losses)}
        return terms["t0"] if len(terms) == 1 else smod.Sum(**terms)

    def batch(self, data):
        return data if len(self.losses) == 1 else {"t0": data, "t1": data}

    def regularizer(self, weight):
        return {name: REGULARIZERS[kind][0](weight) for name, kind in self.regularizers.items()}

    def check(self, found, data, start, weight, rates=None):
        """That `found` is feasible, frozen where it should be, and no worse than cvxpy's answer."""
        x = {name: cp.Variable(n) for name, n in SIZES.items()}
        value, constraints = (
            sum(cp.sum(LOSSES[k][1](inner(x, data))) for k in self.losses) / ROWS,
            [],
        )
        for name, kind in self.regularizers.items():
            penalty, own = REGULARIZERS[kind][1](x[name], weight)
            held = np.broadcast_to(self.frozen.get(name, False), SIZES[name])
            assert np.asarray(found[name])[held].tobytes() == start[name][held].tobytes()
            constraints += [*own, cp.multiply(held, x[name] - start[name]) == 0]
            value += penalty
            if rates is not None:
                value += cp.sum(cp.square(x[name] - start[name]) / (2 * rates[name]))
        least = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
        for name in SIZES:
            x[name].value = np.asarray(found[name])
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-12, self
        assert value.value == pytest.approx(least, rel=2e-7, abs=2e-7), self
        return value.value


def seeds(quick, count):
    marks = [() if seed < quick else pytest.mark.thorough for seed in range(count)]
    return pytest.mark.parametrize("seed", [pytest.param(s, marks=m) for s, m in enumerate(marks)])


@seeds(2, 8)
def test_steps(seed):
    rng = np.random.default_rng([1, seed])
    mix, method = Mix.of(rng), smod.prox_point if seed % 4 == 3 else smod.prox_linear

    @jax.jit
    def step(data, start, weight, rate, d):
        options = {"regularizer": mix.regularizer(weight), "frozen": mix.frozen}
        metric = smod.preconditioners.diagonal(d) if seed % 3 else None
        optimizer = method(mix.objective, rate, preconditioner=metric, **options)
        updates, state = optimizer.update(None, optimizer.init(start), start, batch=mix.batch(data))
        return optax.apply_updates(start, updates), state.converged

    for _ in range(8):
        case, rate = draw(rng), 10 ** rng.uniform(-2, 2)
        d = {name: 10 ** (rng.uniform(-2, 1, n) * bool(seed % 3)) for name, n in SIZES.items()}
        found, converged = step(*case, rate, d)
        mix.check(found, *case, {name: rate * d[name] for name in SIZES})
        assert converged, mix


@seeds(1, 6)
@pytest.mark.thorough
def test_fits(seed):
    rng = np.random.default_rng([2, seed])
    mix = Mix.of(rng, list(REGULARIZERS)[1 : None if seed % 2 else 5])
    for _ in range(6):
        data, start, weight = draw(rng)
        options = {"regularizer": mix.regularizer(weight), "frozen": mix.frozen}
        fit = smod.solve(mix.objective, mix.batch(data), start, **options)
        assert fit.value == pytest.approx(mix.check(fit.params, data, start, weight), rel=1e-10)
        assert fit.converged, mix


@pytest.mark.parametrize("kind", list(REGULARIZERS)[1:])
def test_a_prox_in_a_metric_with_zeros(kind):
    rng, (ours, theirs) = np.random.default_rng(3), REGULARIZERS[kind]
    prox = jax.jit(lambda point, steps: ours(0.3).prox(point, steps))
    slopes = jax.jit(jax.jacrev(prox))
    for held in (0, 0, 1, 2, 3, 4, 5):
        steps = 10 ** rng.uniform(-2, 2, 5) * (rng.permutation(5) >= held)
        inside = 0.02 + 0.9 * rng.dirichlet(np.ones(5))
        point, x = np.where(steps > 0, 2 * rng.normal(size=5), inside), cp.Variable(5)
        penalty, constraints = theirs(x, 0.3)
        value = penalty + cp.sum(cp.square(x - point) / np.where(steps > 0, 2 * steps, 1))
        constraints += [cp.multiply(steps == 0, x - point) == 0]
        least = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
        x.value = np.asarray(prox(point, steps))
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-13
        assert value.value == pytest.approx(least, rel=1e-7, abs=1e-7)
        assert np.isfinite(slopes(point, steps)).all()
