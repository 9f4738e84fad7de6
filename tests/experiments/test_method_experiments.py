"""The claims of docs/choosing.md and docs/neural-networks.md."""

import pytest

from experiments import adaptive, variance_reduction
from tests.legibility import collisions


@pytest.mark.slow
def test_adaptive_beats_adam_in_its_time(quick):
    rows = quick("adaptive")
    ends = {row["method"]: row for row in rows}
    assert ends["spl"]["seconds"] <= ends["adam"]["seconds"]
    assert ends["spl"]["error"] < ends["adam"]["error"] / 50
    assert collisions(adaptive.draw(rows, "seconds")) == []


@pytest.mark.slow
def test_variance_reduction_converges_at_a_rate_where_saga_does_not(quick, table, tmp_path):
    rows, ends = quick("variance_reduction"), table(tmp_path / "variance_reduction_rates.csv")
    errors = {row["method"]: row["worst"] for row in ends if row["rate"] == 10}
    assert errors.pop("variance_reduced(prox_linear)") < 1e-10 and min(errors.values()) > 1e-7
    assert collisions(variance_reduction.draw(ends, rows)) == []
