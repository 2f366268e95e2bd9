"""Runs a small iteration as one compiled function on a CPU, and the linear algebra that suits it.

XLA schedules each operation of a loop on its own, which on small arrays takes several times as
long as the arithmetic. It compiles a loop whole only if that touches under a kilobyte, and marks
the call when it does. `fused` sets the same mark. Only speed depends on it: a version of XLA that
ignores the mark schedules the operations as usual.

A fused function cannot call LAPACK, and its only fast product is that of a matrix and a vector.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

from jaxal.maths import linalg
from jaxal.maths.batching import in_batches_of
from jaxal.maths.linalg import Array, Matrix, Vector

Result = TypeVar("Result")

# Past this many columns the libraries' products and factorisations outweigh their overhead.
FUSE_LIMIT = 64


@dataclasses.dataclass(frozen=True)
class Fused(Generic[Result]):
    """Under vmap a CPU takes one trial at a time. Other devices run the function as it is."""

    function: Callable[..., Result]

    def __call__(self, *arguments: object) -> Result:
        # With the types that unpacking gives them, the function is traced once.
        arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), arguments)
        called: Callable[..., Result] = jax.jit(self.function)

        def packed(*arguments: object) -> Result:
            numbers, unpack = ravel_pytree(arguments)
            return call_fused(lambda numbers: called(*unpack(numbers)), numbers)

        in_turn = in_batches_of(1, packed)
        result: Result = jax.lax.platform_dependent(*arguments, cpu=in_turn, default=called)
        return result


def fused(function: Callable[..., Result], small: bool) -> Callable[..., Result]:
    return Fused(function) if small else function


def call_fused(function: Callable[[jax.Array], Result], numbers: Vector) -> Result:
    """There is one argument, because XLA aborts on a marked call that leaves any unread."""
    (first, *rest), tree = jax.tree.flatten(jax.jit(function)(numbers))
    # The mark goes to the operation that made this value, which is the call.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    result: Result = jax.tree.unflatten(tree, [first, *rest])
    return result


def rowwise(function: Callable[[Array], Array], rows: Array) -> Array:
    """`vmap`, which on a CPU is a loop, so that a product with each row stays one with a vector."""
    in_turn, at_once = functools.partial(jax.lax.map, function), jax.vmap(function)
    mapped: Array = jax.lax.platform_dependent(rows, cpu=in_turn, default=at_once)
    return mapped


def gram(rows: Matrix) -> Matrix:
    """rowsᵀ rows."""
    if rows.shape[1] > FUSE_LIMIT:
        return rows.T @ rows
    return rowwise(lambda column: column @ rows, rows.T)


def inverse_root(symmetric: Matrix) -> Matrix:
    """That of linalg.py, with no call to LAPACK up to `FUSE_LIMIT`."""
    if not linalg.UNROLL_LIMIT < len(symmetric) <= FUSE_LIMIT:
        return linalg.inverse_root(symmetric)
    root: Matrix = jax.lax.platform_dependent(symmetric, cpu=_by_rows, default=linalg.inverse_root)
    return root


def _by_rows(symmetric: Matrix) -> Matrix:
    """The matrix is Uᵀ diag(shares) U. One loop finds the rows of U, and one those of U⁻ᵀ."""
    size, zeros = len(symmetric), jnp.zeros_like(symmetric)

    def eliminate(index: Array, done: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        upper, shares = done
        row = symmetric[index] - (upper[:, index] * shares) @ upper
        return _with_row(upper, index, row), _with_row(shares, index, 1 / row[index])

    first: tuple[Matrix, Vector] = zeros, zeros[0]
    upper, shares = jax.lax.fori_loop(0, size, eliminate, first)
    multipliers = upper.T * shares[None]

    def substitute(index: Array, lower: Matrix) -> Matrix:
        return _with_row(lower, index, (jnp.arange(size) == index) - multipliers[index] @ lower)

    lower: Matrix = jax.lax.fori_loop(0, size, substitute, zeros)
    return lower.T * jnp.sqrt(shares)[None]


def _with_row(array: Array, index: Array, row: Array) -> Array:
    return jnp.asarray(jax.lax.dynamic_update_index_in_dim(array, row, index, 0))
