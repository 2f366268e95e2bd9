"""A user's function, as the key of the kernels that were compiled with it."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Generic, TypeVar

import jax

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class OwnFunction(Generic[Result]):
    """Equal to another exactly when both traced to the same program.

    Keyed by identity, a function would go on using the old value of a variable that has changed
    since, and each new lambda would compile again.
    """

    function: Callable[..., Result] = dataclasses.field(compare=False)
    program: str  # a digest, which differs between versions of JAX

    def __call__(self, *arguments: object) -> Result:
        return self.function(*arguments)


def own_function(function: Callable[..., Result], *examples: object) -> OwnFunction[Result]:
    """Trace `function` on arguments like `examples`. What it raises is passed on."""
    with jax.enable_x64(True):
        # A new wrapper each time, or JAX would answer from its own cache of traces.
        text = jax.jit(lambda *arguments: function(*arguments)).lower(*examples).as_text()
    return OwnFunction(function, hashlib.sha256(text.encode()).hexdigest())
