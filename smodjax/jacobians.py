"""The Jacobian J of a minibatch's residuals, with one row per residual."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.extend.core
import jax.numpy as jnp
import optax
from jax import Array

from smodjax._compile import kernel, staging
from smodjax._support import checks, trees
from smodjax._support.trees import Tree, matmul

# What JAX raises for a `while_loop` in reverse mode, or a `custom_vjp` in forward mode.
NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)
_PROBES = 16  # then 19 estimates of a squared row norm in 20 are within a factor of two


class ImplicitGram(NamedTuple):
    """Stands for a J J^T too large to form: roughly its diagonal D, and c in J J^T <= c D."""

    squared_norms: Array
    bound: Array | float = 1.0

    def diagonal(self) -> Array:
        return self.squared_norms


class Form(enum.Enum):
    """The most that a Jacobian can give."""

    ROWS = enum.auto()  # J itself, from `dense()`
    GRAM = enum.auto()  # J J^T as a matrix
    PRODUCTS = enum.auto()  # only `apply` and `pull_back`, with an `ImplicitGram`


class Jacobian(Protocol):
    """All that a step needs of J."""

    @property
    def form(self) -> Form: ...

    def apply(self, vector: Tree) -> Array:
        """J vector."""

    def pull_back(self, weights: Array) -> Tree:
        """J^T weights."""

    def gram(self) -> Array | ImplicitGram:
        """J J^T."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DenseBlock:
    """Rows stored as one matrix. Kept in the leaf's shape, XLA would form them once per use."""

    rows: Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rows: Array) -> "_DenseBlock":
        return cls(rows.reshape(len(rows), math.prod(rows.shape[1:])), rows.shape[1:])

    def apply(self, leaf: Array) -> Array:
        return matmul(self.rows, jnp.ravel(leaf))

    def pull_back(self, weights: Array) -> Array:
        return matmul(weights, self.rows).reshape(self.shape)

    def gram(self) -> Array:
        if kernel.is_tracing():  # where a sum is several times faster than the product
            return jnp.sum(self.rows[:, None] * self.rows[None], axis=2)
        return matmul(self.rows, self.rows.T)

    def gram_diagonal(self) -> Array:
        return jnp.sum(self.rows**2, axis=1)

    def dense(self) -> Array:
        return self.rows.reshape(len(self.rows), *self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OuterBlock:
    """Rows that are outer products, as for the weights of a dense layer."""

    left: Array
    right: Array

    def apply(self, leaf: Array) -> Array:
        return jnp.sum(matmul(self.left, leaf) * self.right, axis=1)

    def pull_back(self, weights: Array) -> Array:
        return matmul(self.left.T, weights[:, None] * self.right)

    def gram(self) -> Array:
        return matmul(self.left, self.left.T) * matmul(self.right, self.right.T)

    def gram_diagonal(self) -> Array:
        return jnp.sum(self.left**2, axis=1) * jnp.sum(self.right**2, axis=1)

    def dense(self) -> Array:
        return self.left[:, :, None] * self.right[:, None, :]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TreeJacobian:
    """J for any inner, stored as one block of columns per leaf of the parameters."""

    blocks: tuple[_DenseBlock | _OuterBlock, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    form: ClassVar[Form] = Form.ROWS

    @classmethod
    def of(cls, rows: Tree) -> "TreeJacobian":
        """The inverse of `dense`."""
        leaves, structure = jax.tree.flatten(rows)
        return cls(tuple(map(_DenseBlock.of, leaves)), structure)

    def apply(self, vector: Tree) -> Array:
        leaves = self.structure.flatten_up_to(vector)
        return trees.total([b.apply(leaf) for b, leaf in zip(self.blocks, leaves, strict=True)])

    def pull_back(self, weights: Array) -> Tree:
        return self.structure.unflatten([block.pull_back(weights) for block in self.blocks])

    def gram(self) -> Array:
        return trees.total([block.gram() for block in self.blocks])

    def gram_diagonal(self) -> Array:
        return trees.total([block.gram_diagonal() for block in self.blocks])

    def dense(self) -> Tree:
        """J as a pytree like the parameters, each leaf with a leading axis of rows."""
        return self.structure.unflatten([block.dense() for block in self.blocks])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OperatorJacobian:
    """J known only by its products. `backward` is a pull-back of `jax.vjp`, which is a pytree."""

    backward: Callable[[Array], tuple[Tree]]
    squared_norms: Array
    form: ClassVar[Form] = Form.PRODUCTS

    def apply(self, vector: Tree) -> Array:
        # Transposing the pull-back needs no forward mode, which a `custom_vjp` lacks.
        return jax.vjp(self.backward, jnp.zeros_like(self.squared_norms))[1]((vector,))[0]

    def pull_back(self, weights: Array) -> Tree:
        return self.backward(weights)[0]

    def gram(self) -> ImplicitGram:
        return ImplicitGram(self.squared_norms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _AdoptedJacobian:
    apply: staging.Traced
    pull_back: staging.Traced
    held_gram: Array | ImplicitGram
    form: Form = dataclasses.field(metadata={"static": True})

    def gram(self) -> Array | ImplicitGram:
        return self.held_gram


def adopted(jacobian: Any, vector: Tree, weights: Array) -> Jacobian:
    """Any object with a Jacobian's methods, as a pytree that declares its form."""
    if isinstance(jacobian, TreeJacobian | OperatorJacobian):
        return jacobian
    if hasattr(jacobian, "dense"):
        return TreeJacobian.of(jacobian.dense())
    gram = jacobian.gram()
    products = staging.traced(jacobian.apply, vector), staging.traced(jacobian.pull_back, weights)
    return _AdoptedJacobian(  # type: ignore[return-value]
        *products, gram, Form.PRODUCTS if isinstance(gram, ImplicitGram) else Form.GRAM
    )


def differentiate_lazily(
    residuals_fn: Callable[[Tree, Tree], Array],
    squared_norms_fn: Callable[[Tree, Tree], Array] | None,
    params: Tree,
    batch: Tree,
) -> tuple[Array, OperatorJacobian]:
    """As `differentiate`, for a Jacobian that is never stored."""
    dtype = trees.working_dtype(params)

    def flat_residuals(x: Tree) -> Array:
        residuals = jax.vmap(residuals_fn, (None, 0))(trees.cast_like(x, params), batch)
        return jnp.ravel(residuals).astype(dtype)

    point = trees.cast(params, dtype)
    flat, backward = jax.vjp(flat_residuals, point)
    residuals = flat.reshape(checks.sample_count(batch), -1)
    if squared_norms_fn is None:
        norms = _estimated_norms(OperatorJacobian(backward, flat), point)
    else:
        norms = jax.vmap(lambda sample: jnp.ravel(squared_norms_fn(params, sample)))(batch)
        if norms.shape[1] not in (1, residuals.shape[1]):
            raise ValueError(
                f"squared_norms must return one number, or one for each of a sample's "
                f"{residuals.shape[1]} residuals, got {norms.shape[1]}."
            )
        norms = jnp.ravel(jnp.broadcast_to(norms, residuals.shape)).astype(dtype)
    return residuals, OperatorJacobian(backward, jax.lax.stop_gradient(norms))


def _estimated_norms(jacobian: OperatorJacobian, like: Tree) -> Array:
    """The mean of (J v)^2 over Gaussian vectors v, whose expectation is the squared row norms."""

    def add_probe(total: Array, key: Array) -> tuple[Array, None]:
        return total + jacobian.apply(optax.tree.random_like(key, like)) ** 2 / _PROBES, None

    keys = jax.random.split(jax.random.key(0), _PROBES)
    return jax.lax.scan(add_probe, jnp.zeros_like(jacobian.squared_norms), keys)[0]


def _outer_factors(variable: Any, producers: dict[Any, Any]) -> list[Any] | None:
    """The two vectors whose outer product a jaxpr's matrix `variable` is, if it is one."""
    equation = producers.get(variable) if isinstance(variable, jax.extend.core.Var) else None
    if equation is None or variable.aval.ndim != 2:
        return None
    if equation.primitive.name == "transpose":
        factors = _outer_factors(equation.invars[0], producers)
        return factors and [factors[axis] for axis in equation.params["permutation"]]
    if equation.primitive.name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        left, right = (operand.aval for operand in equation.invars)
        vectors = left.ndim == right.ndim == len(contracted) + 1
        if vectors and not batched and (left.size, right.size) == variable.aval.shape:
            return list(equation.invars)
    return None


def differentiate(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    """The residuals of a batch and their Jacobian, in the working dtype.

    Reverse mode costs a pass for each residual of a sample, and forward mode one for each
    parameter. The cheaper is taken, or the other if the function does not support it.
    """
    count = jax.eval_shape(residuals_fn, params, trees.take(batch, 0)).size
    first, second = (_forward, _reverse) if trees.size(params) < count else (_reverse, _forward)
    try:
        return first(residuals_fn, params, batch)
    except NO_DERIVATIVE as error:
        try:
            return second(residuals_fn, params, batch)
        except NO_DERIVATIVE as other:
            error.add_note(f"The other mode of differentiation fails on inner too: {other}")
            raise error from None


def _forward(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    def rows(sample: Tree) -> tuple[Tree, Array]:
        return jax.jacfwd(lambda x: 2 * (residuals_fn(x, sample),), has_aux=True)(params)

    # Outside `jit` too, tracing first shows a missing rule before anything runs.
    outputs = staging.traced(jax.vmap(rows), batch)(batch)
    stacked, residuals = trees.cast(outputs, trees.working_dtype(params))
    flat = jax.tree.map(lambda leaf: leaf.reshape(residuals.size, *leaf.shape[2:]), stacked)
    return residuals, TreeJacobian.of(flat)


def _reverse(
    residuals_fn: Callable[[Tree, Tree], Array], params: Tree, batch: Tree
) -> tuple[Array, TreeJacobian]:
    """Where the backward pass ends in an outer product, as it does for a dense layer, the two
    factors are kept and the product is never formed. Such a layer then costs its width per row, not
    its size. The factors are found by reading the jaxpr of one row's backward pass.
    """

    def backward(params: Tree, sample: Tree, cotangent: Array) -> list[Array]:
        residuals, pull_back = jax.vjp(lambda x: residuals_fn(x, sample), params)
        return [residuals, *jax.tree.leaves(pull_back(cotangent))]

    sample = trees.take(batch, 0)
    shape = jax.eval_shape(residuals_fn, params, sample)
    traced = jax.make_jaxpr(backward)(params, sample, shape)
    traced = jax.make_jaxpr(functools.partial(staging.inlined, traced))(
        *jax.tree.leaves((params, sample, shape))
    )
    jaxpr = traced.jaxpr
    producers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
    groups = [_outer_factors(variable, producers) or [variable] for variable in jaxpr.outvars[1:]]
    factored = jaxpr.replace(
        outvars=[jaxpr.outvars[0], *(variable for group in groups for variable in group)],
        debug_info=jaxpr.debug_info._replace(result_paths=None),
    )

    def row(sample: Tree, cotangent: Array) -> list[Array]:
        arguments = jax.tree.leaves((params, sample, cotangent))
        return jax.core.eval_jaxpr(factored, traced.consts, *arguments)

    basis = jnp.eye(shape.size, dtype=shape.dtype)
    outputs = jax.vmap(jax.vmap(row, (None, 0)), (0, None))(batch, basis)
    residuals, *parts = trees.cast(outputs, trees.working_dtype(params))
    count = len(residuals) * shape.size
    rows = (part.reshape(count, *part.shape[2:]) for part in parts)
    blocks = tuple(
        _DenseBlock.of(next(rows))
        if len(group) == 1
        else _OuterBlock(next(rows).reshape(count, -1), next(rows).reshape(count, -1))
        for group in groups
    )
    return residuals[:, 0], TreeJacobian(blocks, jax.tree.structure(params))
