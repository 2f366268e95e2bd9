"""`prbs` on the ball ‖u‖ ≤ 2, written as a user's rule for `--plugin`."""

import jax
import jax.numpy as jnp


def own_prbs(seen: object, key: jax.Array) -> jax.Array:
    direction = jax.random.normal(key, (2,))
    return 2 * direction / jnp.sqrt(direction @ direction)
