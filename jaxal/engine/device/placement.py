"""Runs functions of one trial over tiles of trials on a device.

A kernel always sees a full tile. It therefore compiles once, and a trial's result is the same to
the last bit however the trials were grouped.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.device.compiling import Form, kernel_of
from jaxal.maths.linalg import UNROLL_LIMIT

Result = TypeVar("Result")
Tree = TypeVar("Tree")
Index = int | np.integer | slice | NDArray[np.integer] | NDArray[np.bool_] | jax.Array
Rows = Index | tuple[Index, ...]

_CPU_TILE_BYTES = 32 << 20
# A call from Python costs as much as ten or twenty trials of a small plant.
_MOST_BLOCKS = 8
# Rows of this many trials, or a higher power of two, crowd into a few sets of a core's cache.
_CROWDED_BLOCK = 128
# Less padding than this is cheaper to fetch than to cut off on the device.
_PADDING_BYTES = 1 << 20
_COMPILING = threading.Lock()


class Placement(NamedTuple):
    device: jax.Device
    tile: int
    trials_last: bool = False  # the layout for plants small enough to unroll
    block: int | None = None  # a larger tile is computed in pieces of this size, one by one
    rows: int | None = None  # if given, the results past this many trials of a tile may be zero

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Both settings are local to the thread, so the caller's own stay as they are."""
        with jax.enable_x64(True), jax.default_device(self.device):
            yield

    def call(
        self,
        function: Callable[..., Result],
        batched: Sequence[object],
        shared: Sequence[object] = (),
        **static: Hashable,
    ) -> Result:
        """`function(*batched, *shared, **static)` for one full tile. Results stay on the device.

        For a tile of one trial on a CPU they are NumPy's arrays, as from `map`.
        """
        leaves, structure = jax.tree.flatten((tuple(batched), tuple(shared)))
        block = self.block if self.block and self.tile % self.block == 0 else self.tile
        part, alone = block if block < self.tile else None, self.tile == 1 and not self.trials_last
        form = Form(self.device.platform, self.trials_last, part, alone)
        rows = self.tile if self.rows is None else self.rows
        with _COMPILING:
            kernel = kernel_of(function, form, structure, **static)
        with jax.enable_x64(True), jax.default_device(self.device):
            return cast(Result, kernel(self.device, rows, leaves))

    def map(
        self,
        function: Callable[..., Result],
        batched: Sequence[object],
        shared: Sequence[object] = (),
        **static: Hashable,
    ) -> Result:
        """The same for any number of trials, from NumPy to NumPy."""
        count = len(jax.tree.leaves(batched)[0])
        if count == self.tile == 1:  # a rig's step has no time for cutting and joining
            return copied(self.call(function, batched, shared, **static))
        results = (
            self._replace(rows=min(left, self.tile)).call(function, tile, shared, **static)
            for left, tile in zip(range(count, 0, -self.tile), self.tiles(batched), strict=True)
        )
        return gather(results, count)

    def tiles(self, batched: Tree) -> Iterator[Tree]:
        """The last tile is filled with copies of the last trial."""
        count = len(jax.tree.leaves(batched)[0])
        for start in range(0, count, self.tile):
            stop = start + self.tile
            full = stop <= count
            yield take(
                batched, slice(start, stop) if full else np.arange(start, stop).clip(0, count - 1)
            )


def place_exploring(device: jax.Device, states: int, inputs: int, steps: int) -> Placement:
    """Size tiles from the problem and the device alone, never from the number of trials."""
    width = 2 * states + inputs
    trial_bytes = 8 * width * (8 * steps + 24 * width)
    small = states + inputs <= UNROLL_LIMIT
    if device.platform != "cpu":
        room = (device.memory_stats() or {}).get("bytes_limit", 4 << 30) // 8
        return Placement(device, _fitting(1 << 16, room // trial_bytes), small)
    # Small enough that a step's arrays stay in a core's cache.
    block = _fitting(256 if small else 32, _CPU_TILE_BYTES // trial_bytes)
    if small and block >= _CROWDED_BLOCK:
        block -= block // 8
    # Only a block needs working space. The rest of a tile holds samples and sets.
    held = 8 * width * (2 * steps + 4 * width) * block
    return Placement(device, block * _fitting(_MOST_BLOCKS, _CPU_TILE_BYTES // held), small, block)


def _fitting(most: int, room: int) -> int:
    return min(most, 1 << max(room, 1).bit_length() - 1)


def gather(tiles: Iterable[Tree], count: int) -> Tree:
    """Fetch tiles of results and join their first `count` trials.

    Each is fetched while the next is computed, so lazy tiles take the room of two on the device.
    """
    joined: list[NDArray[np.generic]] = []
    done = 0
    for tile, _ in itertools.pairwise(itertools.chain(tiles, [None])):
        # Waiting raises if memory ran out, where reading would abort the process.
        leaves, structure = jax.tree.flatten(jax.block_until_ready(tile))
        if not leaves:
            break
        rows = min(len(leaves[0]), count - done)
        joined = joined or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for whole, part in zip(joined, jax.device_get(_cut(leaves, rows)), strict=True):
            whole[done : done + rows] = part[:rows]
        done += rows
    result: Tree = jax.tree.unflatten(structure, joined)
    return result


def copied(tree: Tree) -> Tree:
    """In NumPy arrays that can be changed."""
    leaves, structure = jax.tree.flatten(tree)
    if not leaves or isinstance(leaves[0], np.ndarray):  # a packed kernel has copied them
        return tree
    leaves[0].block_until_ready()
    result: Tree = jax.tree.unflatten(structure, map(np.array, leaves))
    return result


def _cut(leaves: list[jax.Array], rows: int) -> list[jax.Array]:
    """Leave most of a tile's padding on a GPU. Each length compiles, so few are used."""
    kept, tile = 1 << (rows - 1).bit_length(), len(leaves[0])
    padding = sum(leaf.nbytes for leaf in leaves) * (1 - kept / tile)
    if padding < _PADDING_BYTES or read_in_place(leaves[0]):
        return leaves
    with jax.enable_x64(True):
        return list(jax.block_until_ready(_first_rows(leaves, kept)))


def read_in_place(array: jax.Array | NDArray[np.generic]) -> bool:
    """Whether NumPy reads it where it is, so that fetching copies nothing."""
    return not isinstance(array, jax.Array) or all(d.platform == "cpu" for d in array.devices())


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(leaves: list[jax.Array], rows: int) -> list[jax.Array]:
    return [leaf[:rows] for leaf in leaves]


def take(tree: Tree, rows: Rows) -> Tree:
    taken: Tree = jax.tree.map(lambda leaf: leaf[rows], tree)
    return taken


def put(tree: Tree, rows: Rows, values: Tree) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value
