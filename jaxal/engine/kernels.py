"""Runs functions of one trial over tiles of trials on a device.

A kernel always sees a full tile. It therefore compiles once, and a trial's result is the same to
the last bit however the trials were grouped.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxal.engine.layout import CPU_COMPILER_OPTIONS, vmap_trials_last
from jaxal.maths.linalg import UNROLL_LIMIT

Result = TypeVar("Result")
Tree = TypeVar("Tree")

_CPU_TILE_BYTES = 32 << 20
_COMPILING = threading.Lock()


class Placement(NamedTuple):
    device: Any
    tile: int
    trials_last: bool = False  # the layout for plants small enough to unroll

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Both settings are local to the thread, so the caller's own stay as they are."""
        with jax.enable_x64(True), jax.default_device(self.device):
            yield

    def call(
        self,
        function: Callable[..., Result],
        batched: Sequence[Any],
        shared: Sequence[Any] = (),
        **static: Any,
    ) -> Result:
        """`function(*batched, *shared, **static)` for one full tile. Results stay on the device."""
        with _COMPILING:
            jitted = batched_kernel(
                function,
                len(batched),
                len(shared),
                self.trials_last,
                self.device.platform,
                **static,
            )
        with self.active():
            result: Result = jitted(*batched, *shared)
        return result

    def map(
        self,
        function: Callable[..., Result],
        batched: Sequence[Any],
        shared: Sequence[Any] = (),
        **static: Any,
    ) -> Result:
        """The same for any number of trials, from NumPy to NumPy."""
        results = [self.call(function, tile, shared, **static) for tile in self.tiles(batched)]
        return gather(results, len(jax.tree.leaves(batched)[0]))

    def tiles(self, batched: Tree) -> Iterator[Tree]:
        """The last tile is filled with copies of the last trial."""
        count = len(jax.tree.leaves(batched)[0])
        for start in range(0, count, self.tile):
            stop = start + self.tile
            full = stop <= count
            yield take(
                batched, slice(start, stop) if full else np.arange(start, stop).clip(0, count - 1)
            )


def place_exploring(device: Any, states: int, inputs: int, steps: int) -> Placement:
    """Size tiles from the problem and the device alone, never from the number of trials."""
    width = 2 * states + inputs
    trial_bytes = 8 * width * (8 * steps + 24 * width)
    small = states + inputs <= UNROLL_LIMIT
    if device.platform == "cpu":
        # Small enough that a step's arrays stay in a core's cache.
        most, room = (256 if small else 32), _CPU_TILE_BYTES
    else:
        most, room = 1 << 16, (device.memory_stats() or {}).get("bytes_limit", 4 << 30) // 8
    return Placement(device, min(most, 1 << max(room // trial_bytes, 1).bit_length() - 1), small)


@functools.lru_cache(maxsize=256)
def batched_kernel(
    function: Callable[..., Any],
    batched: int,
    shared: int,
    trials_last: bool,
    platform: str,
    **static: Any,
) -> Any:
    one = functools.partial(function, **static)
    axes = (0,) * batched + (None,) * shared
    options = CPU_COMPILER_OPTIONS if platform == "cpu" else None
    mapped = vmap_trials_last(one, axes) if trials_last else jax.vmap(one, axes)
    return jax.jit(mapped, compiler_options=options)


def gather(tiles: Sequence[Tree], count: int) -> Tree:
    """Fetch tiles of results and join their first `count` trials."""
    joined: Tree = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *tiles)
    return joined


def take(tree: Tree, rows: Any) -> Tree:
    taken: Tree = jax.tree.map(lambda leaf: leaf[rows], tree)
    return taken


def put(tree: Tree, rows: Any, values: Tree) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value
