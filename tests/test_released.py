"""A program written against a release still finds its names, arguments and flags."""

import ast
import dataclasses
import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

from smodjax.cli import problem_flags

TEXT = (Path(__file__).parent / "fixtures" / "released.txt").read_text()
RELEASED = {}
for path, body in re.findall(r"(?m)^\[(.*)\]\n((?:[^[].*\n)*)", TEXT):
    RELEASED.setdefault(path, []).extend(body.splitlines())
# These defaults are now None, for a choice that is the released value wherever that worked well.
# tests/sweeps/test_defaults.py holds the choices.
CHOSEN = {"dtype": "float64", "check_every": 1}
COMMON_FLAGS = ["quick", "out", "overwrite", "seeds", "instances", "digits"]
OWN_FLAGS = {
    "benchmark_large": ["data", "cases"],
    "benchmark_nist": ["nist", "outliers", "draws"],
    "benchmark_scaling": ["case"],
    "benchmark_small": ["nist", "off", "sets", "draws"],
    "benchmark_sweep": ["cases"],
    "compile_for_tpu": ["only"],
    "paper": ["figures"],
    "published": ["published"],
    "real_tables": ["tables"],
    "variance_reduction": ["data"],
}
BINARIES = re.findall(
    r"\w+",
    """benchmark_qp benchmark_scaling benchmark_step benchmark_sweep blind_momentum blind_speedup
    blind_step_size convex minibatch_momentum momentum neural_networks paper photograph published
    recovered_digits solve_accuracy solve_comparison speedup stationarity step_size
    benchmark_files benchmark_many_fits benchmark_nist benchmark_own_step benchmark_quantile
    exact_fit recovery zero_residual adaptive benchmark_large benchmark_small benchmark_sparse
    compile_for_tpu real_tables variance_reduction""",
)


def default(name, value):
    return CHOSEN.get(name) if value is None else value


def broken_call(function, written):
    """How a call that suited the signature `written` would now fail or change its meaning."""
    old = inspect.signature(eval(f"lambda {written}: None")).parameters.values()
    new = inspect.signature(function)
    positional = [p.name for p in old if p.kind is p.POSITIONAL_OR_KEYWORD]
    named = [p for p in old if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    try:
        new.bind(**{p.name: None for p in named})
        new.bind(**{p.name: None for p in named if p.default is p.empty})
        bound = new.bind_partial(*positional).arguments
    except TypeError as error:
        return str(error)
    if list(bound) != positional:
        return f"the positional arguments are now {list(bound)}"
    changed = [
        p.name
        for p in named
        if p.default not in (p.empty, ...)
        and default(p.name, new.parameters[p.name].default) != default(p.name, p.default)
    ]
    return f"the defaults of {changed} changed" if changed else None


def broken(module, line):
    if line.startswith("--"):
        name, written = line[2:].split("=", 1)
        if name not in module.FLAGS:
            return "gone"
        module.FLAGS(["command"])
        value = (
            problem_flags.recorded(module.FLAGS)
            if name == "l1"
            else module.FLAGS.flag_values_dict()
        )[name]
        return default(name, value) != ast.literal_eval(written) and f"the default is now {value!r}"
    name, _, signature = line.partition("(")
    *outer, last = name.split(".")
    owner = getattr(module, outer[0], None) if outer else module
    if not hasattr(owner, last):
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        declared = {*(f.name for f in fields), *getattr(owner, "__annotations__", ())}
        return last not in declared and "gone"
    return signature and broken_call(getattr(owner, last), signature[:-1])


@pytest.mark.parametrize("path", RELEASED)
def test_names_arguments_and_flags(path):
    module = importlib.import_module(path)
    if hasattr(module, "FLAGS"):
        module.FLAGS.unparse_flags()
    assert {line: why for line in RELEASED[path] if (why := broken(module, line))} == {}


@pytest.mark.parametrize(
    ("function", "suits"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: None, True),
        (lambda a, c=2, b=1, *, d=3: None, False),
        (lambda a, b=1, *, d=3, e: None, False),
        (lambda a, b=2, *, d=3: None, False),
        (lambda a, *, b=1, d=3: None, False),
        (lambda x, b=1, *, d=3: None, False),
    ],
)
def test_a_changed_signature_is_noticed(function, suits):
    assert (broken_call(function, "a, b=1, *, d=3") is None) == suits


def test_binaries_start_and_take_their_flags(python):
    printed = python(__file__).stdout
    helps = dict(zip(BINARIES, printed.split("\f"), strict=False))
    for name in BINARIES:
        for flag in COMMON_FLAGS + OWN_FLAGS.get(name, []):
            assert re.search(rf"--(\[no\])?{flag}:", helps[name]), (name, flag)
    assert "usage:" in python("-m", "experiments.baseline", "--help").stdout


if __name__ == "__main__":
    # As `python -m experiments.NAME --help` for each, with JAX imported only once.
    sys.path[0], sys.argv[1:] = ".", ["--help"]
    for binary in BINARIES:
        runpy.run_module(f"experiments.{binary}", run_name="__main__")
        print("\f")
        for loaded in [name for name in sys.modules if name.startswith("experiments.")]:
            del sys.modules[loaded]
