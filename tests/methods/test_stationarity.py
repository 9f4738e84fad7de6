import jax
import numpy as np
import pytest

import smodjax as smod
from tests import reference


@pytest.mark.parametrize(("n", "regularizer"), [(20, "l1"), (400, None)])
def test_convex_envelope_against_clarabel(n, regularizer):
    _, _, data, x = next(reference.awkward_batches(n, 4))
    objective = smod.Composite(smod.losses.absolute(), reference.affine)
    envelope = smod.moreau_envelope(
        objective, x, data, 0.5, regularizer=reference.REGULARIZERS[regularizer][0]
    )
    point = reference.clarabel_step("absolute", data, x, 2.0, regularizer)
    assert envelope.converged
    assert envelope.value == pytest.approx(
        reference.subproblem_value(point, "absolute", data, x, 2.0, regularizer), rel=1e-9
    )
    assert envelope.gradient_norm == pytest.approx(0.5 * np.linalg.norm(x - point), rel=1e-5)


@pytest.mark.thorough
def test_gradient_norm_is_that_of_the_value_and_vanishes_at_the_truth():
    problem = smod.problems.phase_retrieval.generate(40, 3, 1, 0.1)
    x, shifts = problem.random_params(0), 1e-4 * np.eye(3)
    points = np.r_[x + shifts, x - shifts, [x, problem.truth]]
    found = jax.vmap(lambda x: smod.moreau_envelope(problem.objective, x, problem.data, 10.0))(
        points
    )
    differences = (found.value[:3] - found.value[3:6]) / 2e-4
    assert found.converged.all() and found.gradient_norm[7] < 1e-10
    assert found.gradient_norm[6] == pytest.approx(np.linalg.norm(differences), rel=1e-4)
