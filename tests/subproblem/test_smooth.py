import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import smodjax as smod

CASES = {
    "logistic": (
        smod.losses.logistic(),
        1,
        lambda r: np.logaddexp(0, r).sum(),
        scipy.special.expit,
    ),
    "softmax": (
        smod.losses.softmax_cross_entropy(),
        4,
        lambda r: scipy.special.logsumexp(r, axis=1).sum(),
        lambda r: scipy.special.softmax(r, axis=1),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("m", "d", "l1"), [(1, 5, 0), (16, 6, 0), (8, 40, 0), (300, 5, 0), (16, 6, 0.05)]
)
def test_against_lbfgs(name, m, d, l1):
    outer, k, total, slope = CASES[name]
    rng = np.random.default_rng(0)
    a, centre = (
        rng.normal(size=(m, k, d)) * np.geomspace(3, 0.1, m)[:, None, None],
        rng.normal(size=d),
    )
    a[m // 2 :] = a[: m - m // 2]
    a[:, 0] *= k == 1  # the label's own logit, less itself
    objective = smod.Composite(outer, lambda x, rows: rows @ x)
    regularizer = smod.regularizers.l1(l1) if l1 else None
    step = jax.jit(
        lambda rate: smod.prox(
            smod.linearize(objective, centre, a), centre, rate, regularizer=regularizer
        )
    )

    def value(split, rate):
        x = split[:d] - split[d:]
        gradient = np.einsum("ik,ikd->d", slope(a @ x), a) / m + (x - centre) / rate
        f = total(a @ x) / m + l1 * split.sum() + np.sum((x - centre) ** 2) / (2 * rate)
        return f, np.r_[gradient, -gradient] + l1

    for rate in (1e-4, 1e-2, 1.0, 1e2, 1e4):
        found = step(rate)
        options = {"ftol": 1e-16, "gtol": 1e-14, "maxls": 200, "maxcor": 50}
        theirs = scipy.optimize.minimize(
            value, np.zeros(2 * d), (rate,), jac=True, bounds=[(0, None)] * 2 * d, options=options
        ).fun
        ours = value(np.maximum(jnp.r_[found.point, -found.point], 0), rate)[0]
        assert found.converged and ours <= theirs * (1 + 1e-9), rate
        assert theirs <= ours * (1 + 1e-4), "the reference did not converge"
