import pytest


@pytest.mark.thorough
def test_recovery_needs_decay_under_outliers_and_spl_has_the_wider_range(quick):
    rows = {(row["case"], row["method"][:3]): row for row in quick("recovery")}
    working = {key: row["steps_that_work"] for key, row in rows.items()}
    assert (
        working["outliers, constant step", "sgd"] == working["outliers, constant step", "spl"] == 0
    )
    for case in ("no outliers, constant step", "outliers, geometric decay"):
        assert working[case, "spl"] >= working[case, "sgd"] + 3
        assert rows[case, "spl"]["worst_distance_at_target"] < 1e-3
