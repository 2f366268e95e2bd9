"""Learning while controlling: which samples are worth keeping, and the `refit` update."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxal.maths.explore.maximise import farthest_on_ball
from jaxal.maths.linalg import Flag, Matrix, Scalar, Vector, cholesky, eigh, invert, solve_lower
from jaxal.maths.sets import ellipsoid
from jaxal.maths.sets.ellipsoid import Fitted, PlantSet, Samples

_REFIT_ROUNDS = 40
# The share of weight that is spread evenly before a refit, so that a faded sample can return.
_REVIVAL = 0.02


class Memory(NamedTuple):
    """A fixed number of rows for samples, and the set in use."""

    samples: Samples
    filled: Bool[Array, " capacity"]
    plants: PlantSet
    log_volume: Scalar


class Surprise(NamedTuple):
    informative: Flag  # some plant in the set cannot explain the sample
    impossible: Flag  # none can


def judge(plants: PlantSet, sample: Vector, x_next: Vector, radius: ArrayLike) -> Surprise:
    """The trigger in closed form: the set's predictions fill an ellipsoid around its centre's."""
    residual = x_next - plants.centre @ sample
    reach = jnp.linalg.norm(solve_lower(plants.root, sample[:, None]))
    shape = reach * cholesky(plants.G)
    nudge = jnp.full(len(residual), len(residual) ** -0.5)
    farthest = jnp.linalg.norm(residual + shape @ farthest_on_ball(residual, shape, nudge))
    return Surprise(farthest > radius, _separated(residual, shape, radius))


def _separated(residual: Vector, shape: Matrix, radius: ArrayLike) -> Flag:
    """Whether the residual lies outside the ellipsoid grown by the noise ball.

    That sum is the intersection, over p in (0, 1), of the ellipsoids SSᵀ/p + δI/(1 − p).
    """
    variances, axes = eigh(shape @ shape.T)
    p = 1 / (1 + jnp.logspace(-8, 8, 257))[:, None]
    widths = jnp.maximum(variances, 0.0)[None] / p + jnp.asarray(radius) ** 2 / (1 - p)
    return jnp.any(jnp.sum((residual @ axes)[None] ** 2 / widths, axis=1) > 1 + 1e-6)


def refit(samples: Samples, filled: Bool[Array, " capacity"], radius: ArrayLike) -> Fitted:
    """The `tight` set, with weights started from the last ones."""
    weights = samples.weights / jnp.sum(samples.weights)
    revived = jnp.where(filled, weights + _REVIVAL / jnp.sum(filled), 0.0)
    weights = ellipsoid.least_volume_weights(
        samples._replace(weights=revived), radius, _REFIT_ROUNDS
    )
    return ellipsoid.fit(samples._replace(weights=weights), radius, tight=True)


def holds_plant(plants: PlantSet, matrix: Matrix) -> Flag:
    """Whether [A B] lies in the set."""
    scaled = solve_lower(cholesky(plants.G), (matrix - plants.centre) @ plants.root)
    return invert(jnp.eye(len(scaled)) - scaled @ scaled.T).definite
