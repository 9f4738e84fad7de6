"""Diagonal metrics for a step. With one, the proximal term is

    sum over j of (x_j - centre_j)^2 / (2 learning_rate d_j)

so d multiplies each parameter's rate, and the subproblem is solved exactly in that metric.
"""

import dataclasses
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smodjax._support import checks, trees
from smodjax._support.trees import Tree

__all__ = ["Preconditioner", "adagrad", "diagonal", "rmsprop"]


@runtime_checkable
class Preconditioner(Protocol):
    """A rule for d. Its state is any pytree of arrays."""

    def init(self, params: Tree) -> Tree:
        """The state before the first step."""

    def update(self, grad: Tree, state: Tree, params: Tree) -> tuple[Tree, Tree]:
        """This step's d and the new state.

        `grad` is the batch's gradient at the anchor, with what a chain or a wrapper added to it.
        d is nonnegative, and is a prefix of the parameters' tree whose leaves broadcast. A frozen
        leaf is None in `grad` and `params`.
        """


def adagrad(initial_accumulator_value: float = 0.1, eps: float = 1e-7) -> Preconditioner:
    """AdaGrad, of Duchi, Hazan and Singer. With `subgradient` it is `optax.adagrad`.

    s += grad^2,   d = 1 / sqrt(s + eps)
    """
    checks.nonnegative("initial_accumulator_value", initial_accumulator_value)
    checks.positive("eps", eps)
    return _SquaredGradients(1.0, 1.0, initial_accumulator_value, eps)


def rmsprop(decay: float = 0.9, eps: float = 1e-8, initial_scale: float = 0.0) -> Preconditioner:
    """RMSProp, of Tieleman and Hinton. With `subgradient` it is `optax.rmsprop`.

        s = decay s + (1 - decay) grad^2,   d = 1 / sqrt(s + eps)

    >>> import jax.numpy as jnp, smodjax as smod
    >>> objective = smod.Composite(smod.losses.absolute(), lambda x, a: a @ x - 1)
    >>> opt = smod.prox_linear(objective, 1.0, preconditioner=smod.preconditioners.rmsprop())
    >>> x, batch = jnp.zeros(2), jnp.array([[1.0, 100.0]])
    >>> updates, _ = opt.update(None, opt.init(x), x, batch=batch)
    >>> [round(float(u), 4) for u in updates]
    [0.0099, 0.0099]
    """
    checks.require("decay", decay, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
    checks.positive("eps", eps)
    checks.nonnegative("initial_scale", initial_scale)
    return _SquaredGradients(decay, 1 - decay, initial_scale, eps)


def diagonal(tree: Tree) -> Preconditioner:
    """A constant d: a prefix of the parameters' tree. A zero holds its parameter still."""
    checks.nonnegative("The diagonal", tree)
    return _Diagonal(tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SquaredGradients:
    """The state is s, like the parameters: s = decay s + weight |grad|^2."""

    decay: float | Array
    weight: float | Array
    initial: float | Array
    eps: float | Array

    def init(self, params: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.full_like(x, self.initial, trees.real_dtype(x)), params)

    def update(self, grad: Tree, state: Tree, params: Tree) -> tuple[Tree, Tree]:
        numbers = self.decay, self.weight, self.eps
        decay, weight, eps = trees.cast(numbers, trees.working_dtype(state))
        state = jax.tree.map(
            lambda s, g: decay * s + weight * jnp.real(g * jnp.conj(g)), state, grad
        )
        return jax.tree.map(lambda s: lax.rsqrt(s + eps), state), state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Diagonal:
    d: Tree

    def init(self, params: Tree) -> Tree:
        return ()

    def update(self, grad: Tree, state: Tree, params: Tree) -> tuple[Tree, Tree]:
        return self.d, state
