"""Awkward minibatches, and an independent solution of their subproblems by Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp
import scipy.special

import smodjax as smod

# name: (loss, the same in NumPy)
LOSSES = {
    "absolute": (smod.losses.absolute(), np.abs),
    "hinge": (smod.losses.hinge(), lambda r: np.maximum(r, 0)),
    "quantile": (smod.losses.quantile(0.2), lambda r: np.maximum(0.2 * r, -0.8 * r)),
    "huber": (smod.losses.huber(0.5), lambda r: scipy.special.huber(0.5, r)),
    "squared": (smod.losses.squared(), lambda r: r**2 / 2),
}
# name: (regularizer, l1 weight, l2 weight)
REGULARIZERS = {
    None: (None, 0, 0),
    "l1": (smod.regularizers.l1(0.3), 0.3, 0),
    "l2_squared": (smod.regularizers.l2_squared(0.7), 0, 0.7),
    "elastic_net": (smod.regularizers.elastic_net(0.3, 0.7), 0.3, 0.7),
    "box": (smod.regularizers.box(-0.3, 0.1), 0, 0),
    "nonnegative": (smod.regularizers.nonnegative(), 0, 0),
    "ball": (smod.regularizers.ball(0.5), 0, 0),
    "simplex": (smod.regularizers.simplex(), 0, 0),
}
KINDS = ("plain", "repeated", "zero_rows", "zero_residuals", "consistent", "spread", "everything")
RATES = (1e-4, 1e-2, 1.0, 1e2, 1e4)


def affine(x, sample):
    return sample["a"] @ x + sample["r"]


def awkward_batches(m, d, seed=0):
    """Yields (kind, learning rate, batch, centre) for the model of `affine`."""
    rng = np.random.default_rng([seed, m, d])
    for kind in KINDS:
        for rate in RATES:
            a, r, centre = rng.normal(size=(m, d)), rng.normal(size=m), rng.normal(size=d)
            if kind in ("spread", "everything"):
                norms = rng.permutation(np.geomspace(1e-2, 1e2, m))
                a, r = a * norms[:, None], r * norms
            if kind == "consistent":
                r = a @ rng.normal(size=d)
            if kind in ("repeated", "everything"):
                a[m // 2 :] = a[: m - m // 2]
                r[m // 2 :: 2] = r[: m - m // 2 : 2]
            if kind in ("zero_rows", "everything"):
                a[1::3] = 0
            if kind in ("zero_residuals", "everything"):
                r[::2] = -(a @ centre)[::2]
            yield kind, rate, {"a": a, "r": r}, centre


def subproblem_value(x, loss, batch, centre, rate, regularizer=None):
    _, l1, l2 = REGULARIZERS[regularizer]
    x = np.asarray(x, np.float64)
    value = np.mean(LOSSES[loss][1](batch["a"] @ x + batch["r"]))
    return value + l1 * np.abs(x).sum() + l2 * x @ x / 2 + np.sum((x - centre) ** 2 / (2 * rate))


def violation(x, regularizer):
    x = np.asarray(x, np.float64)
    excess = {
        "box": max(-0.3 - x.min(), x.max() - 0.1),
        "nonnegative": -x.min(),
        "ball": np.linalg.norm(x) - 0.5,
        "simplex": max(-x.min(), abs(x.sum() - 1)),
    }
    return max(excess.get(regularizer, 0), 0)


def clarabel_step(loss, batch, centre, rate, regularizer=None):
    """Solves the primal in epigraph form, over (x, quadratic part s, linear part t, |x|).

    `rate` is one number, or one for each parameter.
    """
    a, r, outer = batch["a"], batch["r"], LOSSES[loss][0]
    (m, d), (_, l1, l2) = a.shape, REGULARIZERS[regularizer]
    x, s, t, size = np.split(np.eye(2 * d + 2 * m), [d, d + m, d + 2 * m])
    quadratic = ((1 / rate + l2) * x.T) @ x + s.T @ s / m
    linear = -(centre / rate) @ x + t.sum(0) / m + (l1 or 1) * size.sum(0)
    rest = a @ x - outer.curvature * s  # each constraint below reads rows @ variables <= bound
    if outer.bounded:
        zero, positive = [], [(u * rest - t, -u * r) for u in (outer.lower, outer.upper)]
    else:
        zero, positive = [(rest, -r), (t, 0 * r)], []
    positive += [(sign * bool(l1) * x - size, np.zeros(d)) for sign in (1, -1)]
    if regularizer == "box":
        positive += [(x, np.full(d, 0.1)), (-x, np.full(d, 0.3))]
    if regularizer in ("nonnegative", "simplex"):
        positive.append((-x, np.zeros(d)))
    if regularizer == "simplex":
        zero.append((x.sum(0, keepdims=True), np.ones(1)))
    cones = [clarabel.ZeroConeT(len(b)) for _, b in zero]
    cones += [clarabel.NonnegativeConeT(len(b)) for _, b in positive]
    blocks = zero + positive
    if regularizer == "ball":
        blocks.append((np.vstack([0 * x[:1], -x]), np.r_[0.5, np.zeros(d)]))
        cones.append(clarabel.SecondOrderConeT(d + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    rows, bounds = (np.concatenate(part) for part in zip(*blocks, strict=True))
    solver = clarabel.DefaultSolver(
        sp.csc_matrix(quadratic), linear, sp.csc_matrix(rows), bounds, cones, settings
    )
    return np.array(solver.solve().x[:d])
