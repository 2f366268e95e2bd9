"""Turns a function of one trial into a compiled kernel for a tile, and keeps it."""

import dataclasses
import functools
import gc
import logging
import operator
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxal.engine.device.executables import SKIPPED_PASSES, Options, Program, load_or_compile
from jaxal.engine.device.layout import vmap_trials_last
from jaxal.engine.device.packing import Packing

Tile = tuple[object, ...]  # the batched arguments
Call = Callable[[int, list[Any]], object]

# The least recently used goes first, and with it any function of the user's that it holds.
KERNELS_KEPT = 256
# A closed loop's kernel takes thousands of memory maps, and XLA crashes when Linux refuses one.
# Past this share of the limit all kernels go, and those still in use are loaded again.
_MOST_MAPS = 0.7

# jaxlib 0.10's YNNPACK fusions return wrong sums for large batches (jax-ml/jax#39103).
SAFE_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Only speed depends on these, so one that this version of XLA does not know is left out.
# Parts keep the cores busy, so no loop is split up. XLA's older emitter compiles sooner, and so
# does LLVM's second level, whose code is as fast as the third's.
_LEVEL = "xla_backend_optimization_level"
_CPU_OPTIONS: Options = {
    SKIPPED_PASSES: "cpu-parallel-task-assigner",
    "xla_cpu_use_fusion_emitters": False,
    _LEVEL: 2,
}
# One pass drops the layout's barriers before fusing, and the other fails on them.
_AGAINST_BARRIERS = ",cse_barrier_expander,small-while-loop-hoisting"
_SHAPE_AND_TYPE = operator.attrgetter("shape", "dtype")

_log = logging.getLogger(__name__)


class Form(NamedTuple):
    """All that a kernel takes from its placement."""

    platform: str
    trials_last: bool
    block: int | None  # the trials computed at once, if fewer than a tile
    alone: bool = False  # the tile is one trial

    @property
    def packed(self) -> bool:
        """Its results come back as NumPy arrays."""
        return self.alone and self.platform == "cpu"


@dataclasses.dataclass
class Kernel:
    """A function with its static arguments, compiled for each device and shape that it meets."""

    function: Callable[..., object]
    form: Form
    structure: PyTreeDef  # of (batched, shared). Its static fields may hold a user's function
    static: dict[str, Hashable]
    _ready: dict[Hashable, Call] = dataclasses.field(default_factory=dict)
    _preparing: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def __call__(self, device: jax.Device, rows: int, leaves: list[Any]) -> object:
        """Only the first `rows` trials of the tile matter."""
        shapes = _shapes(leaves)
        call = self._ready.get((device, shapes))
        if call is None:
            with self._preparing:
                call = self._ready.get((device, shapes)) or self._prepare(device, shapes, leaves)
                self._ready[device, shapes] = call
        return call(rows, leaves)

    def over_tile(self, tuned: bool = True) -> Callable[[Array, Tile, Tile], object]:
        """Takes the number of trials that matter, the batched arguments and the shared ones."""
        batched, shared = (len(part.children()) for part in self.structure.children())
        one, axes = functools.partial(self.function, **self.static), (0,) * batched
        vmap = vmap_trials_last if tuned and self.form.trials_last else jax.vmap
        mapped, size = vmap(one, axes + (None,) * shared), self.form.block
        if tuned and self.form.alone:
            mapped = functools.partial(_without_vmap, one, batched)

        def run(rows: Array, batched: Tile, shared: Tile) -> object:
            if size is None:
                return mapped(*batched, *shared)
            return _by_blocks(lambda block: mapped(*block, *shared), size, rows, batched)

        return run

    @property
    def _name(self) -> str:
        """It tells kernels apart in a profile, and in the cache."""
        return getattr(self.function, "__name__", "kernel")

    def _prepare(self, device: jax.Device, shapes: tuple[object, ...], leaves: list[Any]) -> Call:
        if _share_of_memory_maps() > _MOST_MAPS:
            kernel_of.cache_clear()
            gc.collect()
        given = Packing(leaves) if self.form.packed else None
        named = [s.__name__ if isinstance(s, type) else str(s) for s in shapes]
        identity = self.function, self.form, self.structure, sorted(self.static.items()), named

        def ready(tuned: bool) -> tuple[Compiled, object]:
            lower = functools.partial(self._lower, given, leaves, tuned)
            return load_or_compile(self._name, (identity, tuned), device, lower)

        try:
            compiled, layout = ready(tuned=True)
        except jax.errors.JaxRuntimeError as error:
            if not str(error).startswith(("UNIMPLEMENTED", "INVALID_ARGUMENT")):
                raise
            _log.debug("plain vmap and XLA's defaults: %r", error)
            compiled, layout = ready(tuned=False)
        tree, returned = cast(tuple[PyTreeDef, Packing], layout)
        if given is None:
            return lambda rows, leaves: tree.unflatten(compiled(rows, *leaves))

        def packed(_: int, leaves: list[Any]) -> object:
            results = compiled(1, *given.pack(leaves, np))
            # Waiting raises if memory ran out, where reading would abort the process.
            for result in results[:1]:
                result.block_until_ready()
            arrays = [np.array(r) if isinstance(r.dtype, np.dtype) else r for r in results]
            return tree.unflatten(returned.unpack(arrays))

        return packed

    def _lower(self, given: Packing | None, leaves: list[Any], tuned: bool) -> Program:
        over_tile, layout = self.over_tile(tuned), []

        def run(rows: Array, *arrays: Array) -> list[Array]:
            arguments = self.structure.unflatten(given.unpack(arrays) if given else arrays)
            # JAX sets this while it batches. Unless it is set throughout, much is traced twice.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                results, tree = jax.tree.flatten(over_tile(rows, *arguments))
            returned = Packing(results) if given else None
            layout.append((tree, returned))
            return returned.pack(results, jnp) if returned else results

        run.__name__ = self._name
        # Only shapes and types may count, since nothing else tells the kept kernels apart.
        examples = [
            jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "dtype") else x
            for x in (given.pack(leaves, np) if given else leaves)
        ]
        lowered = jax.jit(run, keep_unused=True).lower(1, *examples)
        return Program(lowered, _options(self.form, tuned), layout[-1])


@functools.lru_cache(maxsize=KERNELS_KEPT)
def kernel_of(
    function: Callable[..., object], form: Form, structure: PyTreeDef, **static: Hashable
) -> Kernel:
    return Kernel(function, form, structure, static)


def _share_of_memory_maps() -> float:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


def _shapes(leaves: list[Any]) -> tuple[object, ...]:
    try:  # a rig's step has a hundred arrays, and this is the fastest way through them
        return tuple(map(_SHAPE_AND_TYPE, leaves))
    except AttributeError:
        return tuple(_SHAPE_AND_TYPE(x) if hasattr(x, "dtype") else type(x) for x in leaves)


def _options(form: Form, tuned: bool) -> Options:
    if form.platform != "cpu":
        return {}
    options = dict(known_options(*(SAFE_OPTIONS | (_CPU_OPTIONS if tuned else {})).items()))
    if jax.config.values.get("jax_disable_most_optimizations"):
        options.pop(_LEVEL, None)
    if form.trials_last and SKIPPED_PASSES in options:
        options[SKIPPED_PASSES] = f"{options[SKIPPED_PASSES]}{_AGAINST_BARRIERS}"
    return options


def _without_vmap(one: Callable[..., object], batched: int, *arguments: object) -> object:
    """Under vmap, even a lone trial would take both branches of a `cond`, and mask its loops."""
    own = jax.tree.map(lambda leaf: leaf[0], arguments[:batched])
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*own, *arguments[batched:]))


def _by_blocks(run: Callable[[Tile], object], size: int, rows: Array, tile: Tile) -> object:
    """Compute the blocks that hold the first `rows` trials. The results of the rest are zero."""
    run, length = jax.jit(run), len(jax.tree.leaves(tile)[0])
    blocks = jax.tree.map(lambda leaf: leaf.reshape(length // size, size, *leaf.shape[1:]), tile)

    def block(index: Array | int) -> Tile:
        return tuple(jax.tree.map(lambda b: lax.dynamic_index_in_dim(b, index, 0, False), blocks))

    def fill(index: Array, results: object) -> object:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, results, run(block(index)))

    shapes = jax.eval_shape(run, block(0))
    empty = jax.tree.map(lambda one: jnp.zeros((length // size, *one.shape), one.dtype), shapes)
    results = lax.fori_loop(0, -(-rows // size), fill, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(length, *leaf.shape[2:]), results)


@functools.cache
def known_options(*options: tuple[str, str | int]) -> Options:
    """Those of the options that the CPU's compiler accepts."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, ValueError):
        alone = [known_options(option) for option in options if len(options) > 1]
        return {name: value for known in alone for name, value in known.items()}
    return dict(options)
