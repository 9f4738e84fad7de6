"""Choosing the fastest path for a method and a batch size, and making its compiled program."""

import dataclasses
import functools

import jax
import numpy as np

from smodjax._compile import kernel, xla
from smodjax._support import trees
from smodjax._support.trees import Tree
from smodjax.losses import BoxLoss
from smodjax.objective import Composite, has_closed_prox
from smodjax.problems import Problem
from smodjax.schedules import experiment_rate
from smodjax.solvers import ActiveSet, Solver
from smodjax.sweeps import (
    devices,
    fingerprint,
    general_path,
    gram_path,
    methods,
    recognition,
    shuffles,
)
from smodjax.sweeps.grid import Grid
from smodjax.sweeps.methods import Method
from smodjax.sweeps.paths import Path, Setting, Variant
from smodjax.sweeps.program import Program, Shared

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
class Assembly:
    """Makes the programs of one sweep, which share its data and its tables.

    Attributes:
      data: the problem's, on the devices.
      params: any parameters in the sweep's dtype.
      residuals: how many a sample has.
    """

    problem: Problem
    grid: Grid
    data: Tree
    params: Tree
    residuals: int
    solver: Solver | None
    has_target: bool
    vectorize: bool

    def program(self, method: Method, batch_size: int, variant: Variant) -> tuple[Program, Shared]:
        """The program, and the arrays that all its runs share."""
        grid = self.grid
        kernels = xla.hints_enabled() and jax.default_backend() == "cpu" and not self.vectorize
        on_gram = isinstance(method, str) and self._takes_gram_path(batch_size)
        if on_gram:
            path = self._gram_path(str(method), batch_size, variant, kernels)
            shared: Tree = gram_path.Tables(self._tables, self.data)
        else:
            path, shared = self._general_path(method, batch_size, variant, kernels), self.data
        # A function may read a global that has changed since it was last compiled, so it is known
        # by its identity and its trace together. The program keeps the identities alive.
        functions = (method, self.solver, variant.schedule, self.problem.objective.inner)
        traits = (
            (type(path), path.single_kernel, path.longest_chunk, self.has_target, self.vectorize),
            (batch_size, variant.momentum, grid.samples, grid.sampling, grid.check_every),
            (self._loss_trace, self._method_trace(method, batch_size, variant)),
            xla.hints_enabled(),
        )
        key = traits, tuple(x if isinstance(x, str) else id(x) for x in functions)
        signature = None
        if on_gram and self.solver is None and self._link_trace is not None:
            signature = repr((traits, method, self._link_trace))
        made = Program(
            path, batch_size, grid.samples, grid.sampling, self.vectorize, key, functions, signature
        )
        return made, Shared(shared, self._shuffles)

    def _takes_gram_path(self, batch_size: int) -> bool:
        if not gram_path.suits(self._linked, batch_size, self.grid.check_every):
            return False
        if self._linked is self.problem:
            return True
        samples = self.grid.epochs * self.grid.samples
        rate = experiment_rate(max(self.grid.alphas), samples, batch_size)
        norm = max(np.diagonal(table.addressable_data(0)).max() for table in self._tables)
        return bool(np.finfo(self._dtype).eps * rate * norm <= _UNASKED_ROUNDING)

    def _gram_path(self, method: str, batch_size: int, variant: Variant, kernels: bool) -> Path:
        link = gram_path.link_of(self._linked)
        assert link is not None
        outer, solver = self.problem.objective.outer, self.solver
        small = kernels and batch_size * self.residuals <= _LARGEST_KERNEL_SYSTEM
        pivots = solver is None and (small or (isinstance(outer, BoxLoss) and outer.bounded))
        if pivots or isinstance(solver, ActiveSet):
            solver = ActiveSet(dimension=trees.size(self.params))
        return gram_path.GramPath(
            link,
            gram_path.truncated(link) if method == "truncated" else link,
            methods.step(method, solver),
            self.grid.samples,
            variant,
            self.grid.check_every,
            kernels,
        )

    def _general_path(
        self, method: Method, batch_size: int, variant: Variant, kernels: bool
    ) -> Path:
        problem, solver, d = self.problem, self.solver, trees.size(self.params)
        kernels = kernels and batch_size * d <= _LARGEST_KERNEL_STEP
        small = kernels and batch_size * self.residuals <= min(d, _LARGEST_KERNEL_SYSTEM)
        if solver is None and small and not problem.objective.matrix_free:
            solver = ActiveSet()
        return general_path.GeneralPath(
            problem.objective,
            problem.regularizer,
            methods.optimizer(method, problem, solver),
            needs_gradient=callable(method),
            variant=variant,
            check_every=self.grid.check_every,
            most_checks=_CHECKED_ENTRIES // max(problem.samples * self.residuals, d),
            has_target=self.has_target,
            single_kernel=kernels,
        )

    @functools.cached_property
    def _linked(self) -> Problem:
        """The problem, with the `LinkedInner` that its inner is, if one can be found."""
        problem, objective = self.problem, self.problem.objective
        if objective.linked or objective.matrix_free or problem.regularizer is not None:
            return problem
        inner = recognition.as_linked(objective.inner, self.params, self._batch())
        if inner is None:
            return problem
        return dataclasses.replace(problem, objective=Composite(objective.outer, inner))

    @functools.cached_property
    def _tables(self) -> Tree:
        return devices.replicate(gram_path.tables(self._linked), self._dtype)

    @functools.cached_property
    def _shuffles(self) -> jax.Array | None:
        return None if self.vectorize else devices.replicate(shuffles.table(self.grid), self._dtype)

    @functools.cached_property
    def _loss_trace(self) -> str:
        def loss(params: Tree, sample: Tree) -> Tree:
            objective, regularizer = self.problem.objective, self.problem.regularizer
            residuals = objective.sample_residuals(params, sample)
            found = [objective.outer(residuals[None])]
            if regularizer is not None:
                found += [regularizer.value(params), regularizer.prox(params, residuals[0])]
            if objective.linked and has_closed_prox(objective):
                found += [objective.linked.prox_move(params, sample, residuals[0], objective.outer)]
            return found

        return fingerprint.of_program(loss, self.params, self._batch())

    @functools.cached_property
    def _link_trace(self) -> str | None:
        """All that the Gram path asks of the user's functions, if JAX's own operations say it all.

        The derivative counts, since a custom rule does not show in the function's trace.
        """
        link, outer = gram_path.link_of(self._linked), self.problem.objective.outer
        assert link is not None

        def calls(features: Tree, kernels: Tree, batch: Tree, rate: jax.Array) -> Tree:
            closed = link.prox_weights(features, kernels, batch, rate)
            return link.residuals(features, batch), link.slopes(features, batch), closed

        features = [np.zeros((leaf.c, leaf.k), self._dtype) for leaf in link.layouts]
        kernels = [np.zeros((leaf.k, leaf.k), self._dtype) for leaf in link.layouts]
        traced = jax.make_jaxpr(calls)(features, kernels, self._batch(1), np.ones((), self._dtype))
        if any(kernel.obstacles(traced.jaxpr)) or type(outer).__module__ != BoxLoss.__module__:
            return None
        loss = jax.tree.structure(outer), fingerprint.of_arrays(outer)
        return repr((fingerprint.of_trace(traced), link.layouts, link.structure, loss))

    def _method_trace(self, method: Method, batch_size: int, variant: Variant) -> str:
        def step(setting: Setting, params: Tree, batch: Tree, count: jax.Array) -> Tree:
            if isinstance(method, str):
                rate = variant.learning_rate(setting)
                return rate(count) if callable(rate) else rate
            optimizer = variant.optimizer(method, setting)
            state = optimizer.init(params)
            return general_path.update(optimizer, self.problem.objective, params, state, batch)

        setting, batch = Setting(*np.ones(2, self._dtype)), self._batch(batch_size)
        return fingerprint.of_program(step, setting, self.params, batch, np.int32(0))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(trees.working_dtype(self.params))

    def _batch(self, *size: int) -> Tree:
        """The shapes of a batch or, with no size, of a sample."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(size + x.shape[1:], x.dtype), self.data)
