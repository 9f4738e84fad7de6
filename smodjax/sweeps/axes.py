"""The axes of a sweep as a user gives them, checked, with the labels that the results show."""

import keyword
import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
import optax

from smodjax._support import checks
from smodjax._support.trees import Tree
from smodjax.methods.momentum import Momentum
from smodjax.problems import Problem
from smodjax.sweeps.grid import NESTEROV, Label, is_number
from smodjax.sweeps.outcomes import TRACE_COLUMNS, Run

Values = Iterable[object] | Mapping[str, object]
Axes = dict[str, dict[Label, object]]  # for the momentum and each option, its values by label

_Item = TypeVar("_Item")
# The columns of the tables, and what else a run or the arguments of `history` have.
_TAKEN = {*TRACE_COLUMNS, *dir(Run), "column", "self"} - {"momentum"}


def listed(values: Iterable[_Item]) -> list[_Item]:
    """One value or several, with Python's own numbers and strings for NumPy's."""
    items: Tree = (
        values if np.iterable(values) and not isinstance(values, str | Mapping) else [values]
    )
    return [x.item() if getattr(x, "shape", None) == () else x for x in items]


def named(what: str, items: Mapping[str, _Item] | Sequence[_Item]) -> list[tuple[str, _Item]]:
    """Names and functions, given alone, in a sequence or in a mapping, each with its label."""
    if isinstance(items, Mapping):
        pairs = list(items.items())
    else:
        alone = isinstance(items, str | optax.GradientTransformation) or callable(items)
        pairs = [(_name(what, x), x) for x in ([cast(_Item, items)] if alone else items)]
    checks.distinct(what, [name for name, _ in pairs])
    return pairs


def _name(what: str, item: object) -> str:
    function = getattr(item, "func", item)
    if isinstance(item, optax.GradientTransformation):
        raise TypeError(
            f"An optimizer has no name: give {what} as a dict, such as {{'mine': ...}}."
        )
    return getattr(function, "__name__", str(function))


def options(momentums: Values, given: Mapping[str, Values], metrics: Collection[str]) -> Axes:
    if not isinstance(given, Mapping):
        raise TypeError(f"options must map names to their values, got {given!r}.")
    for name in given:
        if not str(name).isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
            raise ValueError(f"An option's name must be that of an argument, got {name!r}.")
        if name in _TAKEN or name in metrics:
            raise ValueError(f"The option {name!r} has a name that the results use: rename it.")
    own = _momentums(momentums)
    if "momentum" in given and list(own) != [0]:
        raise ValueError("Give the momentum as momentums or as an option, not as both.")
    axes = {name: _labelled(name, values) for name, values in given.items() if name != "momentum"}
    return {"momentum": _momentums(given["momentum"]) if "momentum" in given else own} | axes


def _momentums(given: Values) -> dict[Label, object]:
    def number(value: object) -> object:
        try:
            return float(cast(str, value))
        except (TypeError, ValueError):
            return value

    axis = _labelled(
        "momentums", given if isinstance(given, Mapping) else map(number, listed(given))
    )
    for value in axis.values():
        if not (is_number(value) or isinstance(value, Momentum) or value == NESTEROV):
            raise ValueError(f"momentum must be in [0, 1) or {NESTEROV}, got {value!r}.")
    return axis


def _labelled(name: str, given: Values) -> dict[Label, object]:
    """A number, a boolean or a string is its own label."""
    pairs: list[tuple[Label, object]]
    if isinstance(given, Mapping):
        pairs = [(str(label), x) for label, x in given.items()]
    else:
        values: list[object] = listed(given)
        if any(isinstance(x, float) for x in values):
            values = [float(x) if is_number(x) else x for x in values]
        pairs = [(x if isinstance(x, int | float | str) else _name(name, x), x) for x in values]
    for label, _ in pairs:
        if is_number(label) and math.isnan(label):
            raise ValueError(f"{name} must not be NaN.")
        if isinstance(label, str) and not _is_printable(label):
            raise ValueError(
                f"{label!r} cannot stand for a value of {name} in a table. Give its values as a "
                "dict, by names that are no numbers."
            )
    checks.distinct(name, [label for label, _ in pairs])
    return dict(pairs)


def _is_printable(label: str) -> bool:
    """Whether it is read back as it was written, and is the same in the next process."""
    whole = label.isprintable() and label == label.strip() and " at 0x" not in label
    return whole and bool(label.strip("0123456789.+-"))


def examples(axes: Axes) -> dict[str, object]:
    """A value of each option that is ever passed."""
    passed = axes | {"momentum": {label: x for label, x in axes["momentum"].items() if label}}
    return {name: next(iter(axis.values())) for name, axis in passed.items() if axis}


def check_taken(axes: Axes, takes: Mapping[str, Sequence[str]]) -> None:
    for name in examples(axes):
        if not any(name in own for own in takes.values()):
            each = "; ".join(f"{method} takes no {name}=" for method in takes)
            raise ValueError(f"No method takes the option {name}: {each}.")


def batch_sizes(given: Iterable[Tree], problem: Problem) -> dict[int, Tree]:
    """Each as it was given, a number or one for each term, by its total."""
    sizes = [jax.tree.map(lambda m: np.asarray(m).tolist(), each) for each in listed(given)]
    checks.count("A batch size", sizes)
    for each in (each for each in sizes if not isinstance(each, int)):
        if operator.ne(jax.tree.structure(each), jax.tree.structure(problem.counts)):
            raise ValueError(
                f"A batch size is a number, or for a Sum a dict by its terms that have data. Got "
                f"{each} for the samples {problem.counts}."
            )
        too_many = jax.tree.map(lambda m, n: m > n, each, problem.counts)
        if problem.sampler is None and any(jax.tree.leaves(too_many)):
            raise ValueError(f"The batch size {each} is larger than the samples {problem.counts}.")
    totals = [sum(jax.tree.leaves(each)) for each in sizes]
    checks.distinct("batch_sizes" if totals == sizes else "The totals of batch_sizes", totals)
    return dict(zip(totals, sizes, strict=True))
