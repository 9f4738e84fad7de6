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
from smodjax.objective import Composite, Objective
from smodjax.problems import Problem
from smodjax.subproblem import ActiveSet, Solver
from smodjax.sweeps import methods
from smodjax.sweeps.engine import devices, general_path, gram_path
from smodjax.sweeps.engine.batches import Batches
from smodjax.sweeps.engine.path import Path
from smodjax.sweeps.engine.program import Program, Shared, shuffle_table
from smodjax.sweeps.grid import Grid
from smodjax.sweeps.methods import Method, Setting, Variant, precision_of, real_form

MakeRecipe = Callable[[Setting], Recipe]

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
    """

    problem: Problem
    grid: Grid
    data: Tree
    solver: Solver | None
    vectorize: bool

    def gram_program(self, recipe: MakeRecipe, batches: Batches, m: int) -> tuple[Program, Shared]:
        """The program, and the arrays that all its runs share."""
        path = self._gram_path(recipe, self._residuals(batches))
        return self._program(path, gram_path.Tables(self._tables, self.data), batches, m)

    def general_program(
        self,
        method: Method,
        variant: Variant,
        read: Callable[[Tree, Tree], jax.Array] | None,
        batches: Batches,
        m: int,
    ) -> tuple[Program, Shared]:
        problem, solver, d = self.problem, self.solver, trees.size(self.problem.params)
        kernels = self._kernels and m * d <= _LARGEST_KERNEL_STEP
        small = kernels and self._residuals(batches) <= min(d, _LARGEST_KERNEL_SYSTEM)
        if solver is None and small and isinstance(problem.objective, Composite):
            solver = None if problem.objective.matrix_free else ActiveSet()
        nonzeros = (rows.nnz for rows in sparse.found_in(problem.data))
        most_checks = _CHECKED_ENTRIES // max(self._residuals(None), d, *nonzeros)
        every = self.grid.check_every
        path = general_path.GeneralPath(
            problem, method, solver, variant, batches, read, every, most_checks, kernels
        )
        return self._program(path, self.data, batches, m)

    def gram_recipe(
        self, method: Method, variant: Variant, example: Setting, batch_size: int
    ) -> MakeRecipe | None:
        """A run's recipe, if it is one on this problem's objective that Gram matrices can serve."""
        if not self._is_real or not gram_path.suits(
            self._linked, batch_size, self.grid.check_every
        ):
            return None
        make = methods.optimizer(method, self.problem, self.solver, self.problem.data)
        objective, verdicts = self.problem.objective, []

        def recipe(setting: Setting) -> Recipe:
            return cast(Recipe, recipe_in(variant.optimizer(make, setting)))

        def examine(setting: Setting) -> None:
            found = recipe_in(variant.optimizer(make, setting))
            verdicts.append(found and found.coordinate_free and _same(found.loss, objective))

        # Traced, so that an objective which depends on the setting equals no other.
        jax.eval_shape(examine, example)
        return recipe if all(verdicts) else None

    def rounds_well(self, recipe: MakeRecipe, setting: Setting) -> bool:
        """Whether this run may step on Gram matrices. No other run of the grid has a say in it."""
        if self._linked is self.problem:
            return True
        first = recipe(setting).rate(jnp.int32(0), self._dtype)  # if a user scales it
        rate = max(float(setting.learning_rate), float(first))
        return bool(precision.limits(self._dtype).eps * rate * self._norm <= _UNASKED_ROUNDING)

    def _program(self, path: Path, data: Tree, batches: Batches, m: int) -> tuple[Program, Shared]:
        made = Program(path, m, self.grid.samples, batches, self.vectorize)
        return made, Shared(data, self._shuffles if batches.of_one_table else None)

    def _residuals(self, batches: Batches | None) -> int:
        """How many a batch has, or all the data."""

        objective, params = real_form(self.problem)
        data = jax.eval_shape(batches.first, self.problem.data)[0] if batches else self.problem.data
        return jax.eval_shape(objective.residuals, params, data).size

    def _gram_path(self, recipe: MakeRecipe, residuals: int) -> Path:
        link = gram_path.link_of(self._linked)
        assert link is not None
        box, dimension = self.problem.objective.outer.box, trees.size(self.problem.params)
        small = self._kernels and residuals <= _LARGEST_KERNEL_SYSTEM
        pivots = small or (box is not None and box.bounded)

        def linked(setting: Setting) -> Recipe:
            found = recipe(setting)._replace(loss=link.objective)
            if (found.solver is None and pivots) or isinstance(found.solver, ActiveSet):
                return found._replace(solver=ActiveSet(dimension=dimension))
            return found

        grid = self.grid
        return gram_path.GramPath(link, linked, grid.samples, grid.check_every, self._kernels)

    @functools.cached_property
    def _is_real(self) -> bool:
        """Whether it is one term with real parameters and residuals."""
        return real_form(self.problem)[0] is self.problem.objective

    @property
    def _kernels(self) -> bool:
        return kernel.hints_apply() and not self.vectorize

    @functools.cached_property
    def _norm(self) -> float:
        """The largest squared length of a row."""
        return max(np.diagonal(table.addressable_data(0)).max() for table in self._tables)

    @functools.cached_property
    def _linked(self) -> Problem:
        """The problem, with the `LinkedInner` that its inner is, if one can be found."""
        problem, objective = self.problem, self.problem.objective
        if not isinstance(objective, Composite) or problem.sampler is not None:
            return problem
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
        return np.dtype(precision_of(self.problem.params))


def _same(loss: object, objective: Objective) -> bool:
    these, those = jax.tree.leaves(loss), jax.tree.leaves(objective)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in these):
        return False
    alike = operator.eq(jax.tree.structure(loss), jax.tree.structure(objective))
    return alike and all(map(np.array_equal, these, those))
