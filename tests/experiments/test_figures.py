"""Each figure's claim, on the small instances of --quick: three step sizes, and m = 1 and 4."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from experiments import paper

BY_STEP = ["sweep", "method", "m", "momentum"]


def speedup(rows):
    """Four samples a step take about a quarter of the steps."""
    gains = rows[(rows.m == 4) & (rows.method != "spp")].groupby(["sweep", "method"]).best_speedup
    assert gains.ngroups == 8 and (gains.first() > 2.5).all()
    assert gains.first()[:, "spl"].between(3, 6.5).all()


def step_size(rows):
    """At the largest step size SGD fails, and the model-based methods do not."""
    largest = rows[rows.m == 4].groupby(BY_STEP).last().reset_index()
    assert largest.sweep.nunique() == 2
    assert ((largest.reached > 0) == (largest.method != "sgd")).all()


def momentum(rows, instance="phase_p3", alpha=0.1, m=1, beta=0.6):
    """At a small step size, momentum divides the iterations by about 1 / (1 - beta)."""
    rows = rows[rows.sweep.str.startswith(instance) & np.isclose(rows.alpha0, alpha, rtol=0.01)]
    counts = rows[rows.m == m].pivot(index="method", columns="momentum", values="iterations_mean")
    np.testing.assert_allclose(counts[0] / counts[beta], [1 / (1 - beta)] * 3, rtol=0.25)


def minibatch_momentum(rows):
    momentum(rows, "phase_p2", m=4)
    momentum(rows, "digit24_p3", alpha=1, m=4, beta=0.9)


def recovered_digits(rows):
    """Larger batches give better images, and SPL's and SGD's are nearly equal."""
    last = rows[rows.iteration == 300].pivot(index="m", columns="method", values="distance_mean")
    assert (last.loc[16] < 0.6 * last.loc[1]).all()
    np.testing.assert_allclose(last.SPL, last.SGD, rtol=0.1)


def blind_momentum(rows):
    momentum(rows, "blind_p3", alpha=0.316)


def stationarity(rows):
    """The batch sizes fall near one curve in m K, which is at least as steep as the proven one."""
    assert set(zip(rows.method, rows.point, strict=True)) == {("SPL", "x"), ("SEPL", "z")}
    plain, heavy = (rows[rows.method == name] for name in ("SPL", "SEPL"))
    samples = plain.m * plain.K
    assert np.polyfit(np.log(samples), np.log(plain["mean"]), 1)[0] < -0.5
    alike = plain["mean"].groupby(samples)
    assert alike.size().max() == 2 and (alike.max() < 2 * alike.min()).all()
    assert np.polyfit(np.log(heavy.K), np.log(heavy["mean"]), 1)[0] < -0.5


def convex(rows):
    """Every curve falls, and lies below its bound."""
    assert (
        len(rows) == 12 and rows["mean"].between(0, rows.bound).all() and (rows.slope < -0.25).all()
    )


PHASE_RETRIEVAL = {f.__name__: f for f in (speedup, step_size, momentum)}
OTHERS = {
    f.__name__: f
    for f in (minibatch_momentum, recovered_digits, blind_momentum, stationarity, convex)
}
OTHERS |= {"blind_speedup": speedup, "blind_step_size": step_size}


def test_every_figure_has_a_claim():
    assert {*PHASE_RETRIEVAL, *OTHERS} == set(paper.FIGURES)


@pytest.mark.parametrize(
    "claims", [PHASE_RETRIEVAL, pytest.param(OTHERS, marks=pytest.mark.slow)], ids=["first", "rest"]
)
@pytest.mark.thorough
def test_figures_hold_their_claims(tmp_path, python, claims):
    python(
        "-m", "experiments.paper", "--quick", f"--out={tmp_path}", f"--figures={','.join(claims)}"
    )
    for name, holds in claims.items():
        holds(pd.read_csv(tmp_path / f"{name}.csv"))
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert picture.convert("L").getextrema() == (0, 255)


@pytest.mark.slow
def test_a_network_trains_at_a_rate_that_wrecks_sgd(quick):
    errors = {(row["optimizer"], row["rate"]): row["mean"] for row in quick("neural_networks")}
    assert errors.pop(("sgd", 1000)) > 0.5 and len(errors) == 5 and max(errors.values()) < 0.15
