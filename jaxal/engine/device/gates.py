"""Under vmap, runs rare work on only the trials that need it.

`lax.cond` under vmap runs both branches for every trial. Here the trials that need the work are
gathered into blocks of a fixed size, so a trial's bits do not depend on the others in its block.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxal.engine.device.placement import Placement
from jaxal.maths.fused import Fused, call_fused
from jaxal.maths.gate import Arguments, Tree, select
from jaxal.maths.linalg import Array

_CPU_BLOCK = 4
# A GPU is kept busy by a share of a tile, and most steps then need one or two blocks.
_GPU_BLOCKS = 4


@dataclasses.dataclass(frozen=True)
class BlockGate:
    block: int
    on_cpu: bool

    @classmethod
    def on(cls, place: Placement) -> "BlockGate":
        if place.device.platform != "cpu":
            return cls(max(place.tile // _GPU_BLOCKS, 1), False)
        return cls(min(place.tile, _CPU_BLOCK) if place.trials_last else 1, True)

    def __call__(
        self,
        needed: Array,
        function: Callable[[*Arguments], Tree],
        arguments: tuple[*Arguments],
        otherwise: Tree,
        *,
        iterative: bool = False,
    ) -> Tree:
        # One cone program fills a core's vector units and cache, and waits for no other.
        block = 1 if iterative and self.on_cpu else self.block
        result: Tree = _gated(function, block, self.on_cpu)(needed, arguments, otherwise)
        return result


@functools.lru_cache(maxsize=256)
def _gated(function: Callable[..., PyTree], block: int, on_cpu: bool) -> Callable[..., PyTree]:
    traced_once = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def gated(needed: Array, arguments: PyTree, otherwise: PyTree) -> PyTree:
        return jax.lax.cond(needed, lambda: traced_once(*arguments), lambda: otherwise)

    @gated.def_vmap
    def in_blocks(
        count: int, batched: PyTree, needed: Array, arguments: PyTree, otherwise: PyTree
    ) -> PyTree:
        def spread(is_batched: bool, leaf: Array) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

        needed, otherwise = jax.tree.map(spread, (batched[0], batched[2]), (needed, otherwise))
        if not any(jax.tree.leaves(batched[1])):
            results = jax.vmap(select, (0, None, 0))(needed, traced_once(*arguments), otherwise)
        elif on_cpu and isinstance(function, Fused):
            arguments = jax.tree.map(spread, batched[1], arguments)
            results = _in_rows(jax.jit(function.function), needed, arguments, otherwise)
        else:
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[1])
            run = jax.vmap(traced_once, axes) if block > 1 else traced_once
            results = _in_blocks(run, block, needed, batched[1], arguments, otherwise)
        return results, jax.tree.map(lambda _: True, results)

    return gated


def _in_blocks(
    run: Callable[..., PyTree],
    block: int,
    needed: Array,
    batched: PyTree,
    arguments: PyTree,
    results: PyTree,
) -> PyTree:
    # The queue is filled up with its first trial, whose result is then written more than once.
    queue = jnp.nonzero(needed, size=len(needed) + block, fill_value=jnp.argmax(needed))[0]

    def work(index: Array, results: PyTree) -> PyTree:
        rows = jax.lax.dynamic_slice(queue, [index * block], [block]) if block > 1 else queue[index]
        taken = jax.tree.map(lambda each, leaf: leaf[rows] if each else leaf, batched, arguments)
        return jax.tree.map(lambda old, new: old.at[rows].set(new), results, run(*taken))

    return jax.lax.fori_loop(0, -(-jnp.sum(needed) // block), work, results)


def _in_rows(
    run: Callable[..., PyTree], needed: Array, arguments: PyTree, otherwise: PyTree
) -> PyTree:
    """A trial's numbers come and go as one row. Fetching them apart would cost as much as `run`."""
    (_, unpack), (blank, unpack_result) = (
        ravel_pytree(jax.tree.map(lambda leaf: leaf[0], tree)) for tree in (arguments, otherwise)
    )

    def on_row(row: Array) -> Array:
        return call_fused(lambda row: ravel_pytree(run(*unpack(row)))[0], row)

    rows = jax.vmap(lambda one: ravel_pytree(one)[0])(arguments)
    blanks = jnp.zeros((len(needed), len(blank)), blank.dtype)
    found = _in_blocks(on_row, 1, needed, (True,), (rows,), blanks)
    return jax.vmap(select)(needed, jax.vmap(unpack_result)(found), otherwise)
