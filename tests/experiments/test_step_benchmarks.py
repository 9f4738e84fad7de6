"""The benchmarks compare what they say they do. Times are never held to a bound."""

import pytest


@pytest.mark.slow
def test_the_timed_solvers_all_solve_their_programs(quick):
    rows = {row["solver"]: row for row in quick("benchmark_qp")}
    assert set(rows) == {"default", "daqp", "osqp"}
    for row in rows.values():
        assert abs(row["worst_gap"]) < 1e-9
        ratio = row["microseconds"] / rows["default"]["microseconds"]
        assert row["times_default"] == pytest.approx(ratio, rel=2e-3)


@pytest.mark.slow
def test_a_step_is_set_against_gradients_and_adam(quick):
    rows = {row["work"]: row for row in quick("benchmark_step")}
    for column, unit in (("times_gradients", "per-sample gradients"), ("times_adam", "optax.adam")):
        ratio = rows["prox_linear"]["microseconds"] / rows[unit]["microseconds"]
        assert rows["prox_linear"][column] == pytest.approx(ratio, rel=2e-3)


@pytest.mark.slow
def test_an_exact_fit_is_kept(quick):
    (row,) = quick("exact_fit")
    assert row["steps"] == 24_000 and row["not_finite"] == 0 and row["error"] < 1e-5
