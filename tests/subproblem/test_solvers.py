"""Every way of solving the prox-linear subproblem, against Clarabel on awkward batches."""

import functools

import daqp
import jax
import numpy as np
import pytest

import smodjax as smod
from smodjax.subproblem._active_set import Basis
from tests import reference
from tests.reference import LOSSES, REGULARIZERS


@functools.partial(jax.jit, static_argnums=0)
def step(solver, outer, regularizer, batch, centre, rate):
    model = smod.linearize(smod.Composite(outer, reference.affine), centre, batch)
    return smod.prox(model, centre, rate, solver=solver, regularizer=regularizer)


def outcomes(loss, m, d, solver=None, regularizer=None, dtype=np.float64):
    """Yields the case, the step, and the subproblem's objective: ours, Clarabel's, the centre's."""
    for kind, rate, *problem in reference.awkward_batches(m, d):
        rounded = jax.tree.map(lambda x: x.astype(dtype), problem)
        batch, centre = jax.tree.map(lambda x: x.astype(float), rounded)
        found = step(solver, LOSSES[loss][0], REGULARIZERS[regularizer][0], *rounded, rate)
        theirs = reference.clarabel_step(loss, batch, centre, rate, regularizer)
        values = [
            reference.subproblem_value(x, loss, batch, centre, rate, regularizer)
            for x in (found.point, theirs, centre)
        ]
        yield (kind, rate), found, *values


# An optimum of zero has no relative error: 1e-13 is the rounding of residuals of size 100.
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("m", "d"), [(1, 5), (8, 20), (32, 6), (64, 30), (300, 4)])
def test_default_solver(loss, m, d):
    for case, found, ours, theirs, _ in outcomes(loss, m, d):
        assert found.converged, case
        assert ours - theirs <= 1e-8 * theirs + 1e-13, case
        assert ours - theirs <= found.duality_gap + 1e-12 * max(1, theirs), case


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["absolute", "hinge", "huber"])
def test_float32(loss):
    for case, found, ours, theirs, start in outcomes(loss, 32, 6, dtype=np.float32):
        assert found.point.dtype == found.duality_gap.dtype == np.float32
        assert found.converged, case
        assert ours - theirs <= 2e-5 * start, case


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("m", "d"), [(8, 20), (32, 6)])
@pytest.mark.slow
def test_osqp(loss, m, d):
    for case, found, ours, theirs, _ in outcomes(loss, m, d, smod.solvers.box_osqp()):
        assert found.converged, case
        assert ours - theirs <= 1e-5 * theirs + 1e-13, case


@pytest.mark.parametrize("regularizer", [name for name in REGULARIZERS if name])
@pytest.mark.parametrize(
    ("loss", "m", "d"),
    [("hinge", 1, 5), ("absolute", 32, 12), ("huber", 8, 20), ("squared", 32, 12)],
)
@pytest.mark.thorough
def test_regularized(regularizer, loss, m, d):
    for case, found, ours, theirs, _ in outcomes(loss, m, d, regularizer=regularizer):
        assert found.converged, case
        assert ours - theirs <= 1e-6 * theirs + 1e-11, case
        assert reference.violation(found.point, regularizer) <= 1e-14, case


def test_a_solver_that_fails_is_reported():
    def lazy(matrix, linear, lower, upper):
        return 0 * linear, np.int32(1)

    _, rate, batch, centre = list(reference.awkward_batches(8, 20))[4]
    found = step(lazy, smod.losses.absolute(), None, batch, centre, rate)
    assert not found.converged and found.duality_gap > 1e-3


@pytest.mark.parametrize("solver", [None, smod.solvers.box_osqp()])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_numbers_end_and_show(solver, bad):
    _, _, batch, centre = next(reference.awkward_batches(8, 20))
    batch["r"][3] = bad
    found = step(solver, smod.losses.absolute(), None, batch, centre, 1.0)
    assert not found.converged and np.isnan(found.point).all()


def test_osqp_takes_float32_while_x64_is_on():
    for _, found, ours, theirs, start in outcomes(
        "absolute", 8, 20, smod.solvers.box_osqp(), dtype=np.float32
    ):
        assert found.point.dtype == np.float32 and ours - theirs <= 2e-5 * start


def test_active_set_agrees_with_daqp_and_resumes_after_a_rescaling():
    def roots(rows):
        return Basis.roots(np.sum(rows**2, axis=1), rows @ rows[0])

    rng, solver, ones = np.random.default_rng(0), smod.solvers.active_set(), np.ones(12)
    rows = rng.normal(size=(12, 20))
    basis = Basis.of(rows @ rows.T, roots(rows))
    resume = jax.jit(solver.resume)
    for _ in range(30):
        scaled, linear = rng.normal(size=(12, 1)) * rows, 10 * rng.normal(size=12)
        expected = daqp.solve(scaled @ scaled.T, -linear, np.zeros((0, 12)), ones, -ones)[0]
        found, _, basis = resume(roots(scaled), linear, -ones, ones, basis)
        np.testing.assert_allclose(found, expected, atol=1e-8)
