import sys

import jax
import pytest

from smodjax import cli
from smodjax.cli import plot, predict, solve, sweep


@pytest.fixture
def command(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        for module in (plot, predict, solve, sweep):
            module.FLAGS.unparse_flags()
        monkeypatch.setattr(sys, "argv", ["smodjax", *arguments])
        cli.main()

    jax.devices()  # started with the tests' devices, JAX keeps them
    return run
