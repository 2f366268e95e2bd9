"""The feedback inside the tube, chosen to use up as little of the limits as it can.

The tube's bounds hold for any feedback, so this one needs no certificate of its own. The certified
gain still takes over in the terminal set.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike

from jaxal.maths.control.limits import Limit, Limits
from jaxal.maths.control.tube import Tube, build_tube
from jaxal.maths.linalg import Matrix, Scalar, Vector
from jaxal.maths.sets.ellipsoid import PlantSet

_ROUNDS = 60
_FIRST_STEP = 0.1
# Rough norms are enough to steer by, and are smoother and cheaper to differentiate.
_SQUARINGS = 4


def tube_gain(
    plants: PlantSet, K: Matrix, terminal: Limit, limits: Limits, radius: ArrayLike, *, horizon: int
) -> Matrix:
    """Descend from the certified gain K, and keep the best feedback seen."""
    unit = jnp.sqrt(jnp.mean(K**2))
    optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_STEP, _ROUNDS))

    def narrowing(change: Matrix) -> Scalar:
        gain = K + unit * change
        tube = build_tube(
            plants,
            gain,
            terminal,
            limits,
            radius,
            kind="adaptive",
            horizon=horizon,
            squarings=_SQUARINGS,
        )
        return _allowance_used(tube)

    def descend(state: tuple[Matrix, Any], _: None) -> tuple[Any, tuple[Scalar, Matrix]]:
        change, moments = state
        value, slope = jax.value_and_grad(narrowing)(change)
        step, moments = optimiser.update(slope, moments)
        return (change + step, moments), (value, change)

    start = jnp.zeros_like(K)
    values, changes = jax.lax.scan(descend, (start, optimiser.init(start)), length=_ROUNDS)[1]
    return K + unit * changes[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))]


def _allowance_used(tube: Tube) -> Scalar:
    """The shares of the three limits that the tube around a plan at rest takes by its end."""

    def step(added: Vector, _: None) -> tuple[Vector, None]:
        return jnp.append(tube.floor + tube.growth @ added, added[:-1]), None

    added = jax.lax.scan(step, jnp.zeros_like(tube.growth), length=len(tube.growth))[0]
    bounds = (tube.input, tube.state, tube.terminal)
    return jnp.sum(jnp.stack([jnp.max(bound.spread @ added, initial=0.0) for bound in bounds]))
