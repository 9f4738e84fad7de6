import csv

import pytest

from experiments import paper


def numbers(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_one_command_draws_every_figure(tmp_path, python):
    python("-m", "experiments.paper", "--quick", f"--out={tmp_path}")
    for name in paper.FIGURES:
        assert numbers(tmp_path / f"{name}.csv") and (tmp_path / f"{name}.png").stat().st_size
    assert all(
        float(row["mean"]) <= float(row["bound"]) for row in numbers(tmp_path / "convex.csv")
    )


@pytest.mark.parametrize(
    "name",
    [
        "benchmark_qp",
        "benchmark_scaling",
        "benchmark_step",
        "benchmark_sweep",
        "neural_networks",
        "photograph",
        "solve_accuracy",
        "solve_comparison",
    ],
)
def test_quick_mode_keeps_earlier_numbers(tmp_path, python, name):
    (tmp_path / f"{name}.csv").write_text("earlier")
    python("-m", f"experiments.{name}", "--quick", f"--out={tmp_path}")
    assert numbers(tmp_path / f"{name}.csv")
    assert (tmp_path / f"{name}.1.csv").read_text() == "earlier"
