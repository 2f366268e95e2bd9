"""A user's function, as the key of the kernels that were compiled with it."""

import dataclasses
import hashlib
import re
import uuid
from collections.abc import Callable
from typing import Generic, TypeVar

import jax

Result = TypeVar("Result")

_SOURCE_LINES = re.compile(r"^#loc.*\n|loc\(#loc\d*\)", re.MULTILINE)


@dataclasses.dataclass(frozen=True)
class OwnFunction(Generic[Result]):
    """Equal to another only if both traced to the same program.

    Keyed by identity, a function would go on using the old value of a variable that has changed
    since, and each new lambda would compile again.
    """

    function: Callable[..., Result] = dataclasses.field(compare=False)
    program: str  # a digest, which differs between versions of JAX

    def __call__(self, *arguments: object) -> Result:
        return self.function(*arguments)


def own_function(function: Callable[..., Result], *examples: object) -> OwnFunction[Result]:
    """Trace `function` on arguments like `examples`. What it raises is passed on."""
    # A new wrapper each time, or JAX would answer from its own cache of traces.
    jitted = jax.jit(lambda *arguments: function(*arguments))
    with jax.enable_x64(True):
        jitted.trace(*examples)
        try:
            # Unlike a lowered program, an exported one holds the arrays that it closes over.
            text = _SOURCE_LINES.sub("", jax.export.export(jitted)(*examples).mlir_module())
        except (NotImplementedError, ValueError):  # a callback, say, which could do anything
            text = uuid.uuid4().hex
    return OwnFunction(function, hashlib.sha256(text.encode()).hexdigest())
