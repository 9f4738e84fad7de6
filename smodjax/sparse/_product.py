"""The product with some rows of a sparse matrix, as a linear operation of JAX.

An inner is written for one sample and mapped over a batch. Mapping ordinary operations would pad
every row to the longest. This one's rule for `vmap` instead joins the rows into a single product.

    rows: lanes + batch     x: lanes + (d,) + rest     the product: lanes + batch + rest

Each lane has an x of its own. The transposed product maps the last shape to the second.
"""

import math
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from smodjax._compile import placement
from smodjax.sparse import _loops
from smodjax.sparse._tiles import Matrix, Tiles

PRODUCT = jax.extend.core.Primitive("sparse_rows_product")


def product(matrix: Matrix, power: int | None, rows: Array, x: Array, transposed: bool) -> Array:
    varying = [jax.typeof(array).manual_axis_type.varying for array in (rows, x)]
    if missing := tuple(varying[0] - varying[1]):  # inside `shard_map`
        x = jax.lax.pcast(x, missing, to="varying")
    return _bind(x, rows, matrix=matrix, power=power, lanes=0, transposed=transposed)


def _bind(
    x: Array, rows: Array, *, matrix: Matrix, power: Any, lanes: int, transposed: bool
) -> Array:
    """The tiles follow from the settings. As operands they are held once, however often used."""
    most = _loops.is_most(math.prod(rows.shape[lanes:]), matrix.shape[0])
    tiles = matrix.tiles(x.dtype, transposed and most)
    return PRODUCT.bind(
        x, rows, *tiles, matrix=matrix, power=power, lanes=lanes, transposed=transposed
    )


def _shapes(x: Any, rows: Any, matrix: Matrix, lanes: int, transposed: bool) -> tuple[Any, Any]:
    """The shape of the result, and the axes of x that are only carried along."""
    rest = x.shape[rows.ndim if transposed else lanes + 1 :]
    return (*((*rows.shape[:lanes], matrix.shape[1]) if transposed else rows.shape), *rest), rest


def _compute(
    x: Array, rows: Array, *arrays: Array, matrix: Matrix, power: Any, lanes: int, transposed: bool
) -> Array:
    shape, rest = _shapes(x, rows, matrix, lanes, transposed)
    if not (rows.size and x.size):
        return jnp.zeros_like(x, shape=shape)

    def run(x: Array, rows: Array, tiles: Tiles) -> Array:
        rows = rows.reshape(math.prod(rows.shape[:lanes]), -1).astype(jnp.int32)
        x = x.reshape(len(rows), -1, math.prod(rest))
        if transposed:
            return _loops.transposed_product(tiles, rows, x, matrix.shape, power).reshape(shape)
        return _loops.product(tiles, rows, x, power).reshape(shape)

    # The tiles are constants of the program, on which XLA would else compute while it compiles.
    return placement.automatic(run, None, x, rows, Tiles(*jax.lax.optimization_barrier(arrays)))


def _abstract(x: Any, rows: Any, *_: Any, power: Any, **options: Any) -> Any:
    shape = _shapes(x, rows, **options)[0]
    placed = rows if x.sharding.mesh.empty else x
    replicated = placed.sharding.update(spec=PartitionSpec(*[None] * len(shape)))
    return x.update(shape=shape, sharding=replicated, weak_type=False)


def _tangent(tangent: Array, x: Array, rows: Array, *_: Array, **options: Any) -> Array:
    return _bind(tangent, rows, **options)


def _transpose(cotangent: Any, x: Any, rows: Array, *tiles: Array, **options: Any) -> list[Any]:
    options["transposed"] = not options["transposed"]
    found = _bind(ad.instantiate_zeros(cotangent), rows, **options)
    if any(x.aval.sharding.spec):
        found = jax.sharding.reshard(found, x.aval.sharding)
    return [found, None, *(None for _ in tiles)]


def _batched(arguments: Any, axes: Any, *, lanes: int, **options: Any) -> tuple[Array, int | None]:
    (x, rows), (x_axis, rows_axis) = arguments[:2], axes[:2]
    if x_axis is None and rows_axis is None:
        return _bind(x, rows, lanes=lanes, **options), None
    if x_axis is None and not options["transposed"]:
        return _bind(x, jnp.moveaxis(rows, rows_axis, lanes), lanes=lanes, **options), lanes
    size = rows.shape[rows_axis] if x_axis is None else x.shape[x_axis]
    x, rows = (
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in ((x, x_axis), (rows, rows_axis))
    )
    return _bind(x, rows, lanes=lanes + 1, **options), 0


PRODUCT.def_impl(jax.jit(_compute, static_argnames=("matrix", "power", "lanes", "transposed")))
PRODUCT.def_abstract_eval(_abstract)
mlir.register_lowering(PRODUCT, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(PRODUCT, _tangent, *[None] * (1 + len(Tiles._fields)))
ad.primitive_transposes[PRODUCT] = _transpose
batching.primitive_batchers[PRODUCT] = _batched
