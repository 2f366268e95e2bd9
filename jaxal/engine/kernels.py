"""Runs functions of one trial over tiles of trials on a device.

A kernel always sees a full tile. It therefore compiles once, and a trial's result is the same to
the last bit however the trials were grouped.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.layout import vmap_trials_last
from jaxal.maths.linalg import UNROLL_LIMIT

Result = TypeVar("Result")
Tree = TypeVar("Tree")

_CPU_TILE_BYTES = 32 << 20
# Less padding than this is cheaper to fetch than to cut off on the device.
_PADDING_BYTES = 1 << 20
# The least recently used goes first, and with it any function of the user's that it holds.
KERNELS_KEPT = 256
_COMPILING = threading.Lock()

# Only speed depends on these, so one that this version of XLA does not know is left out.
_CPU_OPTIONS: dict[str, str | bool] = {
    # Barriers would be dropped before fusing. Chunks keep the cores busy, so no loop is split up.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # The older loop emitter compiles these kernels in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
}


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
        batched: Sequence[object],
        shared: Sequence[object] = (),
        **static: Hashable,
    ) -> Result:
        """`function(*batched, *shared, **static)` for one full tile. Results stay on the device."""
        structure = jax.tree.structure((tuple(batched), tuple(shared)))
        with _COMPILING:
            jitted = batched_kernel(
                function, structure, self.trials_last, self.device.platform, **static
            )
        with self.active():
            result: Result = jitted(*batched, *shared)
        return result

    def map(
        self,
        function: Callable[..., Result],
        batched: Sequence[object],
        shared: Sequence[object] = (),
        **static: Hashable,
    ) -> Result:
        """The same for any number of trials, from NumPy to NumPy."""
        results = (self.call(function, tile, shared, **static) for tile in self.tiles(batched))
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


@functools.lru_cache(maxsize=KERNELS_KEPT)
def batched_kernel(
    function: Callable[..., object],
    structure: Any,
    trials_last: bool,
    platform: str,
    **static: Hashable,
) -> Any:
    """`structure` is that of (batched, shared). Its static fields may hold a user's function."""
    batched, shared = (len(part.children()) for part in structure.children())
    one = functools.partial(function, **static)
    axes = (0,) * batched + (None,) * shared
    mapped = vmap_trials_last(one, axes) if trials_last else jax.vmap(one, axes)
    # The name tells kernels apart in a profile, and in the cache on disk.
    mapped.__name__ = getattr(function, "__name__", "kernel")
    options = known_options(*_CPU_OPTIONS.items()) if platform == "cpu" else None
    return jax.jit(mapped, compiler_options=options)


@functools.cache
def known_options(*options: tuple[str, str | bool]) -> dict[str, str | bool]:
    """Those of the options that the CPU's compiler accepts."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except (RuntimeError, ValueError):
        alone = [known_options(option) for option in options if len(options) > 1]
        return {name: value for known in alone for name, value in known.items()}
    return dict(options)


def gather(tiles: Iterable[Tree], count: int) -> Tree:
    """Fetch tiles of results and join their first `count` trials.

    Each is fetched while the next is computed, so lazy tiles take the room of two on the device.
    """
    joined: list[NDArray[Any]] = []
    done = 0
    for tile, _ in itertools.pairwise(itertools.chain(tiles, [None])):
        leaves, structure = jax.tree.flatten(tile)
        rows = min(len(leaves[0]), count - done)
        joined = joined or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for whole, part in zip(joined, jax.device_get(_cut(leaves, rows)), strict=True):
            whole[done : done + rows] = part[:rows]
        done += rows
    result: Tree = jax.tree.unflatten(structure, joined)
    return result


def _cut(leaves: list[jax.Array], rows: int) -> list[jax.Array]:
    """Leave most of a tile's padding on the device. Each length compiles, so few are used."""
    kept, tile = 1 << (rows - 1).bit_length(), len(leaves[0])
    if kept >= tile or sum(leaf.nbytes for leaf in leaves) * (1 - kept / tile) < _PADDING_BYTES:
        return leaves
    with jax.enable_x64(True):
        return list(_first_rows(leaves, kept))


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(leaves: list[jax.Array], rows: int) -> list[jax.Array]:
    return [leaf[:rows] for leaf in leaves]


def take(tree: Tree, rows: Any) -> Tree:
    taken: Tree = jax.tree.map(lambda leaf: leaf[rows], tree)
    return taken


def put(tree: Tree, rows: Any, values: Tree) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value
