"""Loads a compiled kernel from the cache, or compiles it and puts it there.

Machine code is kept under the digest of the program that it was compiled from. A small entry leads
there from the kernel's key, so that a known kernel is not even traced. After an edit to the source
every key is new, but a kernel that traces to the same program is still not compiled again.
"""

import contextlib
import functools
import logging
import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.mlir import ir
from jax.stages import Compiled, Lowered

from jaxal.engine.device import cache
from jaxal.engine.device.cache_key import Key, program_digest
from jaxal.maths.linalg import eigh

Options = dict[str, str | int]
SKIPPED_PASSES = "xla_disable_hlo_passes"
_INFERRED, _TYPED = "mhlo.backend_config", 4

_log = logging.getLogger(__name__)


class Program(NamedTuple):
    lowered: Lowered
    options: Options  # the compiler's
    layout: object  # what the caller must know to read the results


def load_or_compile(
    name: str, identity: object, device: jax.Device, lower: Callable[[], Program]
) -> tuple[Compiled, object]:
    """The kernel and its layout. `identity` holds all that `lower` depends on."""
    if cache.why_unused() is not None:
        lowered, options, layout = lower()
        return _compiled(lowered, options), layout
    key = None
    with _forgiven(name):
        key = Key(device, identity)
        if entry := cache.read(f"{key.digest}.key"):
            file, layout = pickle.loads(entry)
            if compiled := _loaded(file, device):
                return compiled, layout

    lowered, options, layout = lower()
    text = uuid.uuid4().hex if _hides_constants(lowered) else lowered.as_text()
    file = f"{name.strip('<>')}-{program_digest(device, text, options)}.kernel"
    compiled = _loaded(file, device)
    if compiled is None:
        compiled = _compiled(lowered, _past_jax_cache(options))
        with _forgiven(name):  # a kernel that calls back into Python cannot be kept
            cache.write(file, pickle.dumps(serialize_executable.serialize(compiled)))
    with _forgiven(name):
        if key is not None and key.is_current():
            cache.write(f"{key.digest}.key", pickle.dumps((file, layout)))
    return compiled, layout


def _compiled(lowered: Lowered, options: Options) -> Compiled:
    module: Any = lowered.compiler_ir()
    with module.context:
        module.operation.walk(_declare_convention)
    return lowered.compile(dict(options))  # type: ignore[arg-type]


def _declare_convention(operation: ir.Operation) -> ir.WalkResult:
    """JAX leaves XLA to infer how a call to LAPACK or Python is made.

    In a large program XLA may lose that, above all on one core, and then refuses to compile.
    """
    if operation.name == "stablehlo.custom_call":
        attributes = operation.attributes
        if _INFERRED in attributes and isinstance(attributes[_INFERRED], ir.DictAttr):
            attributes["backend_config"] = attributes[_INFERRED]
            attributes["api_version"] = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), _TYPED)
            del attributes[_INFERRED]
    return ir.WalkResult.ADVANCE


def _hides_constants(lowered: Lowered) -> bool:
    """Later versions of JAX pass constants as further arguments, whose values are in no text.

    Two such programs may look the same, so each gets a name that only its key leads to.
    """
    module: Any = lowered.compiler_ir()
    (main,) = (each for each in module.body.operations if each.sym_name.value == "main")
    return len(main.arguments) != len(jax.tree.leaves(lowered.args_info))


@contextlib.contextmanager
def _forgiven(name: str) -> Iterator[None]:
    """A fault of the cache costs only time."""
    try:
        yield
    except Exception as error:
        _log.debug("the cache passes over %s: %r", name, error)


def _loaded(file: str, device: jax.Device) -> Compiled | None:
    with _forgiven(file):
        if content := cache.read(file):
            if b"lapack_" in content:
                link_lapack()
            code, arguments, results = pickle.loads(content)
            compiled: Compiled = serialize_executable.deserialize_and_load(
                code, arguments, results, backend=device.client, execution_devices=[device]
            )
            return compiled
    return None


@functools.cache
def link_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers one. A call before that crashes."""
    jax.jit(eigh).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def _past_jax_cache(options: Options) -> Options:
    """An executable that comes from JAX's own cache is serialised without its machine code.

    So where the caller has turned that cache on, skip a pass that does not exist, to make it miss.
    """
    if not jax.config.values.get("jax_compilation_cache_dir"):
        return options
    passes = filter(None, [options.get(SKIPPED_PASSES), uuid.uuid4().hex])
    return options | {SKIPPED_PASSES: ",".join(map(str, passes))}
