"""The set that an exploring run has learned after a given number of its steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxal.maths.sets import ellipsoid
from jaxal.maths.sets.ellipsoid import Fitted, Samples
from jaxal.maths.sets.fits import FITS
from jaxal.maths.sets.set_fit import SetFit
from jaxal.maths.status import Status

# A trial has diverged once one ulp of its states is this share of the noise radius.
_ROUNDING_SHARE = 1e-4


class Snapshot(NamedTuple):
    fitted: Fitted
    status: Array
    collected: Array


def snapshot(
    samples: Samples,
    radius: ArrayLike,
    steps: ArrayLike,
    *,
    fit: SetFit | None = None,
    tight: bool = False,
) -> Snapshot:
    """Fit the first `steps` rows. `steps` is data, so a sweep over it compiles once."""
    fit = fit or FITS["tight" if tight else "ase"]
    taken = jnp.arange(len(samples.weights)) < steps
    weights = jnp.where(taken, samples.weights, 0.0)
    fitted = fit.fitted(samples._replace(weights=weights), radius, steps)

    resolved = jnp.abs(samples.X_next) * ellipsoid.EPSILON < _ROUNDING_SHARE * radius
    status = jnp.where(jnp.any(taken[:, None] & ~resolved), int(Status.DIVERGED), fitted.status)
    # A weight of NaN marks the step at which a user's rule first failed.
    status = jnp.where(jnp.any(jnp.isnan(weights)), int(Status.RULE_FAILED), status)
    return Snapshot(fitted, status, jnp.sum(fitted.weights > 0))
