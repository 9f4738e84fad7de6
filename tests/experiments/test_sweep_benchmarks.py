"""The benchmarks compare equal work. Times are never held to a bound."""

import pytest


@pytest.mark.slow
def test_the_baseline_and_the_sweep_need_about_the_same_steps(quick):
    rows = quick("benchmark_sweep", "--cases=empty,opaque")
    assert len(rows) == 2
    for row in rows:
        assert 0.5 < row["steps_over_baseline"] < 2  # with two seeds and other orders of samples


@pytest.mark.slow
def test_every_kind_of_step_is_timed_over_the_whole_budget(quick):
    rows = quick("benchmark_own_step")
    assert [row["steps"] for row in rows] == 4 * [2 * 2 * 2 * 300]


@pytest.mark.slow
def test_the_base_of_the_scaling_fits_in_memory(quick):
    (base,) = quick("benchmark_scaling")
    assert 0 < base["peak_GB"] < 2
