"""Choosing the fastest path for a method and a batch size."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from smodjax import sparse
from smodjax._compile import kernel, linear_form, precision
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.inners import LinkedInner
from smodjax.methods import Recipe, recipe_in
from smodjax.objective import Composite
from smodjax.problems import Problem
from smodjax.schedules import experiment_rate
from smodjax.subproblem import ActiveSet, Solver
from smodjax.sweeps import methods
from smodjax.sweeps.engine import devices, general_path, gram_path
from smodjax.sweeps.engine.path import Path
from smodjax.sweeps.engine.program import Program, Shared, shuffle_table
from smodjax.sweeps.grid import Grid
from smodjax.sweeps.methods import Method, Setting, Variant

# A single kernel has one thread and no library. It pays for steps of up to this many parameters
# times samples, where dispatching the operations costs as much as the arithmetic.
_LARGEST_KERNEL_STEP = 2**14
# Up to this many residuals in a batch, pivoting in a kernel beats the library's Cholesky factor.
_LARGEST_KERNEL_SYSTEM = 64
_CHECKED_ENTRIES = 2**21  # of the iterates or residuals that are checked together
# On Gram matrices a step carries a rounding error of about eps x rate x |row|^2, which the general
# path would correct. A function that did not ask for them gets them only if that is below this.
_UNASKED_ROUNDING = 1e-10


@dataclasses.dataclass(eq=False)
class PathChoice:
    """Makes the programs of one sweep, which share its data and its tables.

    Attributes:
      problem: with its parameters and data in the sweep's dtype.
      data: the same data, on all devices.
      residuals: how many a sample has.
    """

    problem: Problem
    grid: Grid
    data: Tree
    residuals: int
    solver: Solver | None
    vectorize: bool

    def program(self, method: Method, batch_size: int, variant: Variant) -> tuple[Program, Shared]:
        """The program, and the arrays that all its runs share."""
        grid, kernels = self.grid, kernel.hints_apply() and not self.vectorize
        recipe = self._gram_recipe(method, variant)
        if recipe is not None and self._takes_gram_path(recipe, batch_size):
            path = self._gram_path(recipe, batch_size, kernels)
            shared: Tree = gram_path.Tables(self._tables, self.data)
        else:
            path, shared = self._general_path(method, batch_size, variant, kernels), self.data
        made = Program(path, batch_size, grid.samples, grid.sampling, self.vectorize)
        return made, Shared(shared, self._shuffles)

    def _gram_recipe(self, method: Method, variant: Variant) -> Callable[[Setting], Recipe] | None:
        """A run's recipe, if it is one on this problem's objective that Gram matrices can serve."""
        make = methods.optimizer(method, self.problem, self.solver, self.problem.data)
        objective, verdicts = self.problem.objective, []

        def recipe(setting: Setting) -> Recipe:
            return cast(Recipe, recipe_in(variant.optimizer(make, setting)))

        def examine(setting: Setting) -> None:
            found = recipe_in(variant.optimizer(make, setting))
            verdicts.append(found and found.coordinate_free and _same(found.loss, objective))

        # Traced, so that an objective which depends on the setting equals no other.
        jax.eval_shape(examine, Setting(*np.ones(2, self._dtype)))
        return recipe if all(verdicts) else None

    def _takes_gram_path(self, recipe: Callable[[Setting], Recipe], batch_size: int) -> bool:
        if not gram_path.suits(self._linked, batch_size, self.grid.check_every):
            return False
        if self._linked is self.problem:
            return True
        samples = self.grid.epochs * self.grid.samples
        rate = experiment_rate(max(self.grid.alphas), samples, batch_size)
        setting = Setting(*jnp.array([rate, 0], self._dtype))
        first = recipe(setting).rate(jnp.int32(0), self._dtype)  # if a user scales it
        rate = max(rate, float(first))
        norm = max(np.diagonal(table.addressable_data(0)).max() for table in self._tables)
        return bool(precision.limits(self._dtype).eps * rate * norm <= _UNASKED_ROUNDING)

    def _gram_path(
        self, recipe: Callable[[Setting], Recipe], batch_size: int, kernels: bool
    ) -> Path:
        link = gram_path.link_of(self._linked)
        assert link is not None
        box, dimension = self.problem.objective.outer.box, trees.size(self.problem.params)
        small = kernels and batch_size * self.residuals <= _LARGEST_KERNEL_SYSTEM
        pivots = small or (box is not None and box.bounded)

        def linked(setting: Setting) -> Recipe:
            found = recipe(setting)._replace(loss=link.objective)
            if (found.solver is None and pivots) or isinstance(found.solver, ActiveSet):
                return found._replace(solver=ActiveSet(dimension=dimension))
            return found

        return gram_path.GramPath(link, linked, self.grid.samples, self.grid.check_every, kernels)

    def _general_path(
        self, method: Method, batch_size: int, variant: Variant, kernels: bool
    ) -> Path:
        problem, solver, d = self.problem, self.solver, trees.size(self.problem.params)
        kernels = kernels and batch_size * d <= _LARGEST_KERNEL_STEP
        small = kernels and batch_size * self.residuals <= min(d, _LARGEST_KERNEL_SYSTEM)
        if solver is None and small and not problem.objective.matrix_free:
            solver = ActiveSet()
        nonzeros = (rows.nnz for rows in sparse.found_in(problem.data))
        return general_path.GeneralPath(
            problem,
            method,
            solver,
            variant=variant,
            check_every=self.grid.check_every,
            most_checks=_CHECKED_ENTRIES // max(problem.samples * self.residuals, d, *nonzeros),
            single_kernel=kernels,
        )

    @functools.cached_property
    def _linked(self) -> Problem:
        """The problem, with the `LinkedInner` that its inner is, if one can be found."""
        problem, objective = self.problem, self.problem.objective
        if objective.linked or objective.matrix_free or problem.regularizer is not None:
            return problem
        found = linear_form.find(objective.inner, problem.params, trees.take(problem.data, 0))
        if found is None:
            return problem
        linked = dataclasses.replace(objective, inner=LinkedInner(*found))
        return dataclasses.replace(problem, objective=linked)

    @functools.cached_property
    def _tables(self) -> Tree:
        return devices.replicate(gram_path.tables(self._linked), self._dtype)

    @functools.cached_property
    def _shuffles(self) -> jax.Array | None:
        return None if self.vectorize else devices.replicate(shuffle_table(self.grid), self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(trees.working_dtype(self.problem.params))


def _same(loss: object, objective: Composite) -> bool:
    these, those = jax.tree.leaves(loss), jax.tree.leaves(objective)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in these):
        return False
    alike = operator.eq(jax.tree.structure(loss), jax.tree.structure(objective))
    return alike and all(map(np.array_equal, these, those))
