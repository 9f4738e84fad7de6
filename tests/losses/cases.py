"""Every loss, with its formula in NumPy and its epigraph for Clarabel. List a new loss here."""

from collections.abc import Callable
from typing import NamedTuple

import clarabel
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from clarabel import NonnegativeConeT, SecondOrderConeT, ZeroConeT
from scipy import special

import smodjax as smod
from tests.reference import REGULARIZERS

losses = smod.losses


class Case(NamedTuple):
    """`epigraph(z, y, t, s, one)` lists (cone, expressions) that hold sum(t) above the loss of z.

    An expression is a row of coefficients, of the variables and of `one`. `s` is spare variables.
    A loss that is not convex has instead the weights of its parabola, as a function of r.
    """

    loss: smod.losses.Loss
    value: Callable  # of residuals and counts, each of shape (samples, p)
    epigraph: Callable | None
    parabola: Callable | None = None


def _above(t, *pieces):
    return [(NonnegativeConeT(len(piece)), t - piece) for piece in pieces]


def _square(z, t, one):
    return [(SecondOrderConeT(3), [b + one / 2, b - one / 2, a]) for a, b in zip(z, t, strict=True)]


def _exponential(z, t, one):
    return [(clarabel.ExponentialConeT(), [a, one, b]) for a, b in zip(z, t, strict=True)]


def _huber(z, y, t, s, one):
    return _square(s[0], s[1], one) + _above(t - s[1], (z - s[0]) / 2, (s[0] - z) / 2)


def _logistic(z, y, t, s, one):
    return _exponential(z - t, s[0], one) + _exponential(-t, s[1], one) + _above(one, s[0] + s[1])


def _softmax(z, y, t, s, one):
    return _exponential(z - t.sum(0), s[0], one) + _above(one, s[0].sum(0)[None])


def _poisson(z, y, t, s, one):
    return _exponential(z, t + y[:, None] * z, one)


def _dead_zone(r, step):
    return r - jnp.sign(r) * jnp.clip(jnp.abs(r) - 0.3, 0, step)


def _norm_and_square(r, step):
    length = jnp.sqrt(jnp.maximum(r @ r, step**2))
    return r * (1 - step / length) / (1 + step)


def _summed(function):
    return lambda r, y: function(r).sum(1)


def _linear(loss, *slopes):
    value = _summed(lambda r: np.max([u * r for u in slopes], 0))
    return Case(loss, value, lambda z, y, t, s, one: _above(t, *(u * z for u in slopes)))


CASES = {
    "absolute": _linear(losses.absolute(), -1, 1),
    "hinge": _linear(losses.hinge(), 0, 1),
    "quantile": _linear(losses.quantile(0.2), -0.8, 0.2),
    "huber": Case(losses.huber(0.5), _summed(lambda r: special.huber(0.5, r)), _huber),
    "squared": Case(
        losses.squared(), _summed(lambda r: r**2 / 2), lambda z, y, t, s, one: _square(z, t, one)
    ),
    "logistic": Case(losses.logistic(), _summed(lambda r: np.logaddexp(0, r)), _logistic),
    "softmax_cross_entropy": Case(
        losses.softmax_cross_entropy(), lambda r, y: special.logsumexp(r, 1), _softmax
    ),
    "poisson": Case(
        losses.poisson(lambda s: s["y"]), lambda r, y: special.kl_div(y, np.exp(r)).sum(1), _poisson
    ),
    "norm": Case(
        losses.norm(),
        lambda r, y: np.linalg.norm(r, axis=1),
        lambda z, y, t, s, one: [(SecondOrderConeT(len(z) + 1), [t.sum(0), *z])],
    ),
    "maximum": Case(
        losses.maximum(), lambda r, y: r.max(1), lambda z, y, t, s, one: _above(t.sum(0), z)
    ),
    "cauchy": Case(
        losses.cauchy(0.7),
        _summed(lambda r: 0.49 * np.log1p(r**2 / 0.49) / 2),
        None,
        lambda r: 1 / (1 + r**2 / 0.49),
    ),
    "tukey": Case(
        losses.tukey(3.0),
        _summed(lambda r: 1.5 * (1 - np.maximum(1 - r**2 / 9, 0) ** 3)),
        None,
        lambda r: np.maximum(1 - r**2 / 9, 0) ** 2,
    ),
    "custom": Case(
        losses.custom(lambda r: jnp.log(jnp.sum(jnp.exp(r - r.max()))) + r.max()),
        lambda r, y: special.logsumexp(r, 1),
        _softmax,
    ),
    "custom with a dead zone": Case(
        losses.custom(lambda r: jnp.sum(jnp.maximum(jnp.abs(r) - 0.3, 0)), _dead_zone),
        _summed(lambda r: np.maximum(np.abs(r) - 0.3, 0)),
        lambda z, y, t, s, one: _above(t, z - 0.3 * one, -z - 0.3 * one, 0 * z),
    ),
    "custom with a kink and a bend": Case(
        losses.custom(lambda r: jnp.linalg.norm(r) + r @ r / 2, _norm_and_square),
        lambda r, y: np.linalg.norm(r, axis=1) + (r**2).sum(1) / 2,
        lambda z, y, t, s, one: [
            *_square(z, s[0], one),
            (SecondOrderConeT(len(z) + 1), [(t - s[0]).sum(0), *z]),
        ],
    ),
}


def affine(x, sample):
    return sample["a"] @ x + sample["r"]


def objective(name, weighted=True, inner=affine):
    return smod.Composite(CASES[name].loss, inner, (lambda s: s["w"]) if weighted else None)


def make_batch(m, p, d, kind="plain", seed=0):
    """Residuals r + a x, with counts y and weights w."""
    rng = np.random.default_rng([seed, m, p, d])
    a, r = rng.normal(size=(m, p, d)), rng.normal(size=(m, p))
    if kind in ("spread", "everything"):
        a *= rng.permutation(np.geomspace(1e-2, 1e2, m))[:, None, None]
    if kind == "consistent":
        r = a @ rng.normal(size=d) / d**0.5
    if kind in ("repeated", "everything"):
        a[m // 2 :], r[m // 2 :: 2] = a[: m - m // 2], r[: m - m // 2 : 2]
    if kind in ("zeros", "everything"):
        a[1::3], r[::2] = 0, 0
    weights = np.where(np.arange(m) % 4 == 2, 0, rng.uniform(0.2, 3, m))
    return {"a": a, "r": r, "y": rng.poisson(2.0, (m, p)).astype(float), "w": weights}


def model_value(name, x, batch, rate, regularizer=None):
    """The prox-linear subproblem's objective, with the anchor and the centre at zero."""
    case, (_, l1, l2), x = CASES[name], REGULARIZERS[regularizer], np.asarray(x, np.float64)
    kept = {key: value[batch["w"] > 0] for key, value in batch.items()}
    r, z = kept["r"], affine(x, kept)
    if case.parabola:
        values = case.value(r, None) + (case.parabola(r) * (z**2 - r**2) / 2).sum(1)
    else:
        values = case.value(z, kept["y"])
    return kept["w"] @ values / len(batch["w"]) + l1 * abs(x).sum() + (l2 + 1 / rate) * x @ x / 2


def clarabel_step(name, batch, rate, regularizer=None):
    """The minimizer of `model_value`."""
    case, (_, l1, l2), (m, p, d) = CASES[name], REGULARIZERS[regularizer], batch["a"].shape
    x, size, rest, (one,) = np.split(np.eye(2 * d + 3 * m * p + 1), [d, 2 * d, -1])
    rest, cones, cost = rest.reshape(m, 3, p, -1), _above(size, x, -x), l1 * size.sum(0)
    for i in np.flatnonzero(batch["w"]):
        z, (t, *s) = batch["a"][i] @ x + batch["r"][i, :, None] * one, rest[i]
        if case.parabola:
            cones += _square(case.parabola(batch["r"][i, :, None]) ** 0.5 * z, t, one)
        else:
            cones += case.epigraph(z, batch["y"][i], t, s, one)
        cost = cost + batch["w"][i] / m * t.sum(0)
    cones += {
        "box": _above(0.1 * one, x) + _above(0.3 * one, -x),
        "nonnegative": _above(0, -x),
        "simplex": [*_above(0, -x), (ZeroConeT(1), [x.sum(0) - one])],
        "ball": [(SecondOrderConeT(d + 1), [0.5 * one, *x])],
    }.get(regularizer, [])
    cones = cones if l1 else cones[2:]
    rows = np.concatenate([rows for _, rows in cones])
    used = np.r_[np.ones(d, bool), rows[:, d:-1].any(0), False]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    quadratic = sp.csc_matrix((l2 + 1 / rate) * x[:, used].T @ x[:, used])
    problem = cost[used], sp.csc_matrix(-rows[:, used]), rows[:, -1], [cone for cone, _ in cones]
    return np.array(clarabel.DefaultSolver(quadratic, *problem, settings).solve().x[:d])
