"""The benchmarks compare what they say they do. Times are never held to a bound."""

import pytest


@pytest.mark.thorough
def test_the_timed_solvers_all_solve_their_programs(quick):
    gaps = {row["solver"]: abs(row["worst_gap"]) for row in quick("benchmark_qp")}
    assert set(gaps) == {"default", "daqp", "osqp"} and max(gaps.values()) < 1e-9


@pytest.mark.slow
def test_an_exact_fit_is_kept(quick):
    (row,) = quick("exact_fit")
    assert row["steps"] == 24_000 and row["not_finite"] == 0 and row["error"] < 1e-5
