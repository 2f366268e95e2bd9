"""Random numbers: one stream per trial, and the noise laws on the unit ball."""

from enum import IntEnum

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxal.maths.linalg import Vector

# The Gaussian law is scaled so that truncating it to the ball cuts off this share.
_GAUSSIAN_TAIL = 0.01


class Stream(IntEnum):
    """Separate streams keep the noise of a trial the same whatever the method draws."""

    INITIAL = 0
    EXPLORE_NOISE = 1
    INPUTS = 2
    CONTROL_NOISE = 3
    PLANT = 4


def stream_key(seed: ArrayLike, trial: ArrayLike, stream: Stream) -> Array:
    """A key that depends on the seed, the trial's index and the purpose alone."""
    root = jax.random.key(seed, impl="philox4x32")
    return jax.random.fold_in(jax.random.fold_in(root, int(stream)), trial)


def on_sphere(key: Array, size: int) -> Vector:
    direction = jax.random.normal(key, (size,))
    return direction * (1 / jnp.sqrt(direction @ direction))


def in_ball(key: Array, size: int) -> Vector:
    length = jax.random.uniform(jax.random.fold_in(key, 1)) ** (1 / size)
    return length * on_sphere(key, size)


def truncated_gaussian(key: Array, size: int) -> Vector:
    from scipy.special import chdtri

    deviation = float(chdtri(size, _GAUSSIAN_TAIL)) ** -0.5

    def draw(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        attempt = state[0]
        return attempt + 1, deviation * jax.random.normal(jax.random.fold_in(key, attempt), (size,))

    outside = jnp.full(size, 2.0)
    return jax.lax.while_loop(lambda state: state[1] @ state[1] > 1, draw, (jnp.array(0), outside))[
        1
    ]


_LAWS = {"uniform": in_ball, "boundary": on_sphere, "gaussian": truncated_gaussian}


def unit_noise(law: str, key: Array, step: ArrayLike, size: int) -> Vector:
    """The noise of one step for radius 1. It does not depend on how many steps follow."""
    return _LAWS[law](jax.random.fold_in(key, step), size)
