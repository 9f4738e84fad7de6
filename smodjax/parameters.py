"""The parameters as a step sees them: real arrays, all of which may move.

Users' parameters may also hold complex arrays, frozen ones, and a model's functions and flags. Each
public function makes a `View` of them, and restates the objective and the regularizer in it.
"""

import dataclasses
import enum
import itertools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef, keystr

from smodjax import regularizers
from smodjax._support import gate, prefixes, trees
from smodjax._support.trees import Complex, Tree
from smodjax.inners import MatrixFreeInner
from smodjax.objective import Composite, Objective, Sum
from smodjax.regularizers import Regularizer, RegularizerLike

_MODEL_LIBRARIES = ("equinox", "flax")
_Objective = TypeVar("_Objective", bound=Objective)


class _Role(enum.Enum):
    FREE = enum.auto()  # in some entries at least
    FROZEN = enum.auto()
    FIXED = enum.auto()  # a part of a model that is no weight
    HIDDEN = enum.auto()  # by `optax.masked`. Its value is a `View` of what is behind the mask


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Leaf:
    """A leaf of the parameters. One that `jit` cannot trace is its `constant`, and has no `value`.

    A partly frozen one has a `mask` of the frozen entries, or else the `places` of the others.
    """

    role: _Role = dataclasses.field(metadata={"static": True})
    value: Tree = None
    constant: object = dataclasses.field(default=None, metadata={"static": True})
    mask: Array | np.ndarray | None = None
    places: Array | np.ndarray | None = None

    @property
    def is_weight(self) -> bool:
        return self.role in (_Role.FREE, _Role.FROZEN) and trees.is_inexact(self.value)

    @property
    def nothing(self) -> optax.MaskedNode | None:
        """What stands for it among the free leaves, if it is not one."""
        return optax.MaskedNode() if self.role is _Role.HIDDEN else None

    @property
    def given(self) -> Tree:
        if self.role is _Role.HIDDEN:
            return self.value.params
        return self.constant if self.value is None else self.value

    @property
    def is_numeric(self) -> bool:
        """Whether optax adds an update to it, as it does to a frozen count."""
        if self.role not in (_Role.FREE, _Role.FROZEN):
            return False
        if isinstance(self.value, Array):
            return not jnp.issubdtype(self.value.dtype, jax.dtypes.prng_key)
        return self.value is not None or isinstance(self.constant, int)

    def take(self, table: Tree) -> Tree:
        """The free entries of a table like it. A real one serves both parts of a complex leaf."""
        if self.role is not _Role.FREE:
            return self.nothing
        if self.places is not None:
            table = jnp.ravel(table)[self.places]
        if not jnp.iscomplexobj(self.value):
            return table
        return Complex(table.real, table.imag) if jnp.iscomplexobj(table) else Complex(table, table)

    def put(self, free: Tree) -> Tree:
        """The leaf, with these free entries."""
        if self.role is not _Role.FREE:
            return self.given
        return self.scatter(
            trees.joined(trees.cast(free, trees.real_dtype(self.value))), self.value
        )

    def scatter(self, entries: Array, others: Tree) -> Array:
        if self.places is None:
            return entries
        table = jnp.broadcast_to(jnp.asarray(others, entries.dtype), jnp.shape(self.value))
        return table.ravel().at[self.places].set(entries, unique_indices=True).reshape(table.shape)

    def update(self, move: Tree) -> Tree:
        """Minus zero where it is frozen, since only that leaves every bit of a sum as it was."""
        if (mask := self.mask) is not None:
            move = jax.tree.map(lambda x: jnp.where(mask, -0.0, x), move)
        if self.role is _Role.FREE:
            return trees.joined(move)
        if not self.is_numeric:
            return self.nothing
        return -jnp.zeros_like(self.value) if self.is_weight else jnp.zeros_like(self.given)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class View:
    """Users' parameters, as a pytree of arrays that knows which of them a step moves."""

    leaves: tuple[_Leaf, ...]
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, params: Tree, frozen: Tree = None, *, all_params: Tree = None, fit: bool = False
    ) -> "View":
        """The view of `params`, behind whose masks are `all_params`.

        In that of a `fit`, a partly frozen array is only its other entries, and a model's Python
        floats are weights. A step keeps the array's shape, and so the structure of its Jacobian.
        """
        pairs, structure = jax.tree.flatten_with_path(params, _is_hidden)
        nothing = [None] * len(pairs)
        flags = (
            nothing if frozen is None else prefixes.entries("frozen", frozen, params, _is_hidden)
        )
        behind = nothing
        if all_params is not None and any(_is_hidden(x) for _, x in pairs):
            behind = trees.up_to(structure, all_params)
        plain = all(_is_hidden(x) or (_is_array(x) and trees.is_inexact(x)) for _, x in pairs)
        fixed = [False] * len(pairs) if plain else _fixed(params, fit)

        def leaf(pair: tuple[KeyPath, Tree], flag: Tree, is_fixed: bool, behind: Tree) -> _Leaf:
            path, x = pair
            if _is_hidden(x):
                known = not (behind is None or _is_hidden(behind))
                return _Leaf(_Role.HIDDEN, cls.of(behind, True) if known else None)
            if is_fixed:
                return _Leaf(_Role.FIXED, x) if _is_array(x) else _Leaf(_Role.FIXED, constant=x)
            return _leaf(path, x, flag, fit)

        return cls(tuple(map(leaf, pairs, flags, fixed, behind)), structure)

    @property
    def is_plain(self) -> bool:
        """Whether `free` is the parameters themselves."""
        return self._is_whole and all(leaf.role is _Role.FREE for leaf in self.leaves)

    @property
    def is_known(self) -> bool:
        """Whether it knows what `optax.masked` hides."""
        return not any(leaf.role is _Role.HIDDEN and leaf.value is None for leaf in self.leaves)

    @property
    def params(self) -> Tree:
        return self._each(lambda leaf: leaf.given)

    @property
    def weights(self) -> Tree:
        """The parameters that a regularizer sees, free or frozen."""
        return self._each(lambda leaf: leaf.value if leaf.is_weight else None)

    @property
    def free(self) -> Tree:
        """What a step moves: the tree with None for the rest, and each complex leaf split."""
        return self._each(lambda leaf: leaf.take(leaf.value))

    @property
    def values(self) -> Tree:
        """`free` in the working dtype. What is not on a device stays off it."""
        dtype = trees.working_dtype(free := self.free)
        return jax.tree.map(lambda x: (x if _is_array(x) else np.asarray(x)).astype(dtype), free)

    @property
    def moving(self) -> np.ndarray:
        """For each of the parameters' real numbers, whether `free` has it.

        They are in the order of `ravel_pytree`, with a leaf's imaginary parts after its real ones.
        """
        flags = []
        for leaf in (leaf for leaf in self.leaves if leaf.is_numeric):
            own = np.zeros(np.size(leaf.given), bool)
            own[slice(None) if leaf.places is None else leaf.places] = leaf.role is _Role.FREE
            flags += [own] * (2 if jnp.iscomplexobj(leaf.given) else 1)
        return np.concatenate(flags)

    @property
    def names(self) -> list[str]:
        """Those of the entries of `free`, for messages."""
        pairs = jax.tree.leaves_with_path(
            self._each(lambda leaf: leaf), lambda x: isinstance(x, _Leaf)
        )
        names = [
            f"params{keystr(path)}{list(index) or ''}{part}"
            for path, leaf in pairs
            if leaf.is_numeric
            for part in ((".real", ".imag") if jnp.iscomplexobj(leaf.given) else ("",))
            for index in np.ndindex(np.shape(leaf.given))
        ]
        return list(itertools.compress(names, self.moving))

    @property
    def masks(self) -> Tree:
        """Which entries of `free` are frozen, or None if none is."""
        if all(leaf.mask is None for leaf in self.leaves):
            return None
        return self._each(lambda leaf: leaf.take(False if leaf.mask is None else leaf.mask))

    def require_free(self) -> None:
        if self.leaves and not any(leaf.role is _Role.FREE for leaf in self.leaves):
            raise ValueError("No parameter is left to move: all are frozen or masked.")

    def require_known(self) -> None:
        if not self.is_known:
            raise ValueError(
                "optax.masked and optax.partition hide parameters that the objective needs. Pass "
                "them too: update(grad, state, params, batch=batch, grad=grad, all_params=params)."
            )

    def merged(self, free: Tree) -> Tree:
        """The parameters, with these free ones."""
        return self._each(_Leaf.put, free)

    def updates(self, moves: Tree) -> Tree:
        """Those of all the parameters, which are None where a model has no weight."""
        return self._each(_Leaf.update, moves)

    def arrays(self, name: str, tree: Tree) -> list[Tree]:
        """The leaves of a tree like the parameters, such as a gradient, where those are free."""
        pairs = list(zip(self.leaves, trees.up_to(self.structure, tree), strict=True))
        for leaf, x in pairs:
            shape = None if x is None or leaf.role is not _Role.FREE else np.shape(x)
            if leaf.role is _Role.FREE and shape != np.shape(leaf.value):
                raise ValueError(
                    f"{name} must be like params, but has {shape} for a leaf of shape "
                    f"{np.shape(leaf.value)}."
                )
        return [x if leaf.role is _Role.FREE else None for leaf, x in pairs]

    def slopes(self, arrays: list[Tree]) -> Tree:
        """The gradient in `free`, from the `arrays` of JAX's, which is df/dx - i df/dy."""

        def slope(leaf: _Leaf, x: Tree) -> Tree:
            is_complex = x is not None and jnp.iscomplexobj(leaf.value)
            return Complex(jnp.real(x), -jnp.imag(x)) if is_complex else leaf.take(x)

        return self.structure.unflatten(map(slope, self.leaves, arrays))

    def function(self, function: Callable[..., Array]) -> Callable[[Tree, Tree], Array]:
        """A function of the parameters and a sample, as one of `free` and the sample."""
        return function if self.is_plain else lambda x, sample: function(self.merged(x), sample)

    def objective(self, objective: _Objective) -> _Objective:
        """The same, as a function of `free`."""

        def term(composite: Composite) -> Composite:
            inner = self.function(composite.inner)
            if lazy := composite.matrix_free:
                norms = lazy.squared_norms and self.function(lazy.squared_norms)
                inner = MatrixFreeInner(inner, norms)
            return dataclasses.replace(composite, inner=inner)

        if self.is_plain:
            return objective
        made = objective.with_terms(term) if isinstance(objective, Sum) else term(objective)
        return cast(_Objective, made)

    def regularizer(self, regularizer: RegularizerLike) -> Regularizer | None:
        """One regularizer of `free`, which leaves out what the frozen entries add to its value."""
        if regularizer is None or self.is_plain:
            return regularizers.over(regularizer, self.params)
        weights, parts = (leaf for leaf in self.leaves if leaf.is_weight), []
        for g, part in regularizers.named(regularizer, self.weights):
            own = jax.tree.structure(part)
            view = View(tuple(itertools.islice(weights, len(jax.tree.leaves(part)))), own)
            parts.append((g and view._restricted(g), view.free))
        return regularizers.combined(parts, jax.tree.structure(self.free))

    def held_penalty(self, regularizer: RegularizerLike) -> Array:
        """What `regularizer` leaves out."""
        whole, rest = regularizers.over(regularizer, self.weights), self.regularizer(regularizer)
        value = whole.value(self.weights) if whole else jnp.zeros(())
        return value - rest.value(self.free) if rest else value

    def _restricted(self, g: Regularizer) -> Regularizer | None:
        """g on `free`, for a view that has only weights."""
        if self._is_whole:
            return g
        if not jax.tree.leaves(self.free):
            return None
        is_complex = trees.has_complex(self.weights)
        if g.separable and (g.quadratic or not is_complex):
            return g.mapped(lambda table: self._each(_Leaf.take, table), self.weights)
        metric = g.takes_metric or g.separable
        return Regularizer(_restricted_value, _restricted_prox, (g, self), takes_metric=metric)

    @property
    def _is_whole(self) -> bool:
        """Whether `free` has each weight as it is."""
        return not any(
            leaf.role is _Role.FROZEN or leaf.places is not None or jnp.iscomplexobj(leaf.value)
            for leaf in self.leaves
            if leaf.is_weight
        )

    def _each(self, function: Callable[..., Tree], *others: Tree) -> Tree:
        entries = (trees.up_to(self.structure, tree) for tree in others)
        return self.structure.unflatten(map(function, self.leaves, *entries))


def _restricted_value(free: Tree, g: Regularizer, view: View) -> Array:
    return g.value(view.merged(free))


def _restricted_prox(free: Tree, step: Tree, g: Regularizer, view: View) -> Tree:
    """A frozen entry has a step of zero. The two parts of a complex one must have the same."""

    def steps(leaf: _Leaf, step: Tree) -> Array:
        if step is None:
            return jnp.zeros(jnp.shape(leaf.value), dtype)
        if isinstance(step, Complex):
            step = jnp.where(step.real == step.imag, step.real, jnp.nan)
        return leaf.scatter(step, 0)

    dtype = trees.working_dtype(free)
    is_number = jax.tree_util.all_leaves([step]) and not jnp.ndim(step)
    if is_number and any(x.role is _Role.FROZEN or x.places is not None for x in view.leaves):
        least = jnp.maximum(step, jnp.finfo(dtype).tiny ** 0.5)  # a step of zero still projects
        step, is_number = jax.tree.map(lambda x: jnp.full(x.shape, least, dtype), free), False
    # The working precision may be more than that of a leaf.
    wide = View(tuple(_widened(leaf, dtype) for leaf in view.leaves), view.structure)
    moved = g.prox(wide.merged(free), step if is_number else view._each(steps, step))
    return view._each(_Leaf.take, moved)


def _widened(leaf: _Leaf, dtype: jax.typing.DTypeLike) -> _Leaf:
    return dataclasses.replace(leaf, value=trees.joined(trees.cast(trees.split(leaf.value), dtype)))


def _leaf(path: KeyPath, x: Tree, flag: Tree, fit: bool) -> _Leaf:
    mask = None if flag is None or flag is False else _mask(path, x, flag, fit)
    # JAX's arrays are not looked at, so that a state has one tree inside and outside `jit`.
    known = isinstance(mask, np.ndarray)
    if known and np.all(mask):
        if fit and trees.is_inexact(x):  # as an array, another value compiles nothing
            return _Leaf(_Role.FROZEN, jnp.asarray(x))
        traceable = _is_array(x) or trees.is_inexact(x)
        return _Leaf(_Role.FROZEN, x) if traceable else _Leaf(_Role.FROZEN, constant=x)
    if not trees.is_inexact(x):
        raise TypeError(
            "Parameters must be real floating-point arrays or complex ones, but "
            f"params{keystr(path)} is {getattr(x, 'dtype', type(x).__name__)}. Convert integers to "
            "floats, and name what is no parameter in frozen=."
        )
    if mask is None or (known and not np.any(mask)):
        return _Leaf(_Role.FREE, x)
    if fit:
        return _Leaf(_Role.FREE, x, places=np.flatnonzero(~np.broadcast_to(mask, np.shape(x))))
    return _Leaf(_Role.FREE, x, mask=mask)


def _mask(path: KeyPath, x: Tree, flag: Tree, fit: bool) -> Array | np.ndarray:
    name, entries = f"frozen{keystr(path)}", jax.tree.leaves(flag)
    if fit and any(isinstance(entry, jax.core.Tracer) for entry in entries):
        raise TypeError(f"{name} is traced, but sets the size of a fit. Give NumPy's booleans.")
    on_device = not fit and any(isinstance(entry, Array) for entry in entries)
    mask = jnp.asarray(flag) if on_device else np.asarray(flag)
    if mask.dtype != bool:
        raise TypeError(f"{name} must be True, False or an array of booleans, got {flag!r}.")
    shape = getattr(x, "shape", ())
    sizes = zip(mask.shape[::-1], shape[::-1], strict=False)
    if mask.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(f"{name} has shape {mask.shape}, and params{keystr(path)} has {shape}.")
    return mask


def _fixed(params: Tree, fit: bool) -> list[bool]:
    """For each leaf, whether it is a model's activation, flag, count, key or dropout rate."""

    def is_model(node: object) -> bool:
        return gate.comes_from(node, *_MODEL_LIBRARIES)

    def of_model(model: Tree) -> list[bool]:
        pairs = jax.tree.leaves_with_path(model, _is_hidden)
        switched = {path[:-1] for path, leaf in pairs if isinstance(leaf, bool)}
        # Where a model must be filtered for its gradient, that has no entry for a Python float.
        floats = fit or all(trees.is_inexact(leaf) for _, leaf in pairs)
        return [
            not (trees.is_inexact(x) and (_is_array(x) or (floats and path[:-1] not in switched)))
            for path, x in pairs
        ]

    parts = jax.tree.leaves(params, lambda node: is_model(node) or _is_hidden(node))
    return [flag for part in parts for flag in (of_model(part) if is_model(part) else [False])]


def _is_hidden(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic)
