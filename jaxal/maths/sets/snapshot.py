"""The set that an exploring run has learned after a given number of its steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxal.maths.sets import ellipsoid
from jaxal.maths.sets.ellipsoid import Fitted, Samples
from jaxal.maths.status import Status

# A trial has diverged once one ulp of its states is this share of the noise radius.
_ROUNDING_SHARE = 1e-4
_FEWEST_ROUNDS, _MOST_ROUNDS = 20, 400


class Snapshot(NamedTuple):
    fitted: Fitted
    status: Array
    collected: Array


def snapshot(samples: Samples, radius: ArrayLike, steps: ArrayLike, *, tight: bool) -> Snapshot:
    """Fit the first `steps` rows. `steps` is data, so a sweep over it compiles once."""
    taken = jnp.arange(len(samples.weights)) < steps
    weights = jnp.where(taken, samples.weights, 0.0)
    if tight:
        rounds = jnp.clip(2 * steps, _FEWEST_ROUNDS, _MOST_ROUNDS)
        equal = samples._replace(weights=jnp.where(taken, 1.0, 0.0))
        # The iteration stops early, so the design's own weights may still be the better ones.
        both = jnp.stack([weights, ellipsoid.least_volume_weights(equal, radius, rounds)])
        fits = jax.vmap(lambda w: ellipsoid.fit(samples._replace(weights=w), radius, tight=True))(
            both
        )
        designed = fits.log_volume[0] < fits.log_volume[1]
        fitted = jax.tree.map(lambda pair: jnp.where(designed, pair[0], pair[1]), fits)
    else:
        fitted = ellipsoid.fit(samples._replace(weights=weights), radius, tight=False)

    resolved = jnp.abs(samples.X_next) * ellipsoid.EPSILON < _ROUNDING_SHARE * radius
    diverged = jnp.any(taken[:, None] & ~resolved) | (fitted.bounded & ~fitted.consistent)
    status = jnp.where(fitted.bounded, int(Status.OK), int(Status.RANK_DEFICIENT))
    status = jnp.where(diverged, int(Status.DIVERGED), status)
    return Snapshot(fitted, status, jnp.sum(fitted.weights > 0))
