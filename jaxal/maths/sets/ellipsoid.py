"""The set of plants that fit the data: {Δ : (Δ − C) E (Δ − C)ᵀ ⪯ G}."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxal.maths.linalg import (
    Flag,
    Matrix,
    Projection,
    Scalar,
    Vector,
    diagonal,
    invert,
    project_columns,
    solve_lower,
    solve_upper,
)
from jaxal.maths.status import Status

EPSILON = float(np.finfo(float).eps)
# Rounding acts like more noise. This many ulps of the data are added to the radius, so that the
# true plant stays in the set even when every noise sample lies on the boundary.
_ROUNDING_ULPS = 8
# A column is dependent if less than this share of it is left by the columns before it.
_RANK_TOLERANCE = 1e-13
_SMALLEST_WEIGHT = 1e-30
# A trial has diverged once one ulp of its states is this share of the noise radius.
_ROUNDING_SHARE = 1e-4


class Samples(NamedTuple):
    """A row per step. Rows of weight 0 count for nothing, whatever they hold."""

    H: Float[Array, "steps sample"]
    X_next: Float[Array, "steps states"]
    weights: Float[Array, " steps"]


class PlantSet(NamedTuple):
    centre: Float[Array, "states sample"]
    root: Float[Array, "sample sample"]  # lower triangular, E = root rootᵀ
    G: Float[Array, "states states"]


class Fitted(NamedTuple):
    plants: PlantSet
    weights: Vector  # summing to 1
    bounded: Flag  # E is not singular
    consistent: Flag  # G is definite: the data do not contradict the noise bound
    log_volume: Scalar
    log_volume_bound: Scalar

    @property
    def status(self) -> Array:
        status = jnp.where(self.consistent, int(Status.OK), int(Status.CONTRADICTED))
        return jnp.where(self.bounded, status, int(Status.RANK_DEFICIENT))


def fit(samples: Samples, radius: ArrayLike, *, tight: ArrayLike) -> Fitted:
    """The set for the given weights: G = g I if `tight`, else the paper's δI − Σ λ r rᵀ."""
    size, states = samples.H.shape[1], samples.X_next.shape[1]
    weights = samples.weights / jnp.sum(samples.weights)
    triangle, _, residual = _project(samples, weights)
    upper = triangle[:, :size]
    centre = solve_upper(upper, triangle[:, size:]).T

    lengths = jnp.sqrt(jnp.sum(upper**2, axis=0))
    rounding = _ROUNDING_ULPS * EPSILON * (radius + jnp.sum(jnp.abs(centre) @ lengths))
    delta = (radius + rounding) ** 2
    scatter = residual.T @ residual
    unit = jnp.eye(states)
    G = delta * unit - jnp.where(tight, jnp.sum(diagonal(scatter)) * unit, scatter)

    pivots, inverse = diagonal(upper), invert(G)
    bounded = jnp.all(pivots > _RANK_TOLERANCE * lengths) & (jnp.sum(weights > 0) >= size)
    spread = -states * jnp.sum(jnp.log(pivots))
    return Fitted(
        PlantSet(centre, upper.T, G),
        weights,
        bounded,
        inverse.definite,
        jnp.where(bounded, size / 2 * jnp.sum(jnp.log(inverse.pivots)) + spread, jnp.inf),
        jnp.where(bounded, size * states / 2 * jnp.log(delta) + spread, jnp.inf),
    )


def least_volume_weights(samples: Samples, radius: ArrayLike, rounds: ArrayLike) -> Vector:
    """Move positive weights toward those of the smallest `tight` set. Any weights are sound."""
    size, delta = samples.H.shape[1], jnp.asarray(radius) ** 2

    def improve(_: Array, weights: Vector) -> Vector:
        _, leverage, residual = _project(samples, weights)
        misfit = jnp.sum(residual**2, axis=1) / delta
        room = 1 - jnp.sum(misfit)
        improved = jnp.maximum(leverage * (room / size) + misfit, _SMALLEST_WEIGHT)
        # With no room left the set is a point, or the data contradict the radius: stop there.
        return jnp.where((room > 1e-9) & (weights > 0), improved, weights)

    start = samples.weights / jnp.sum(samples.weights)
    return jnp.asarray(jax.lax.fori_loop(0, rounds, improve, start))


def _project(samples: Samples, weights: Vector) -> Projection:
    rows = jnp.concatenate([samples.H, samples.X_next], axis=1)
    weighted = jnp.where(weights[:, None] > 0, jnp.sqrt(weights)[:, None] * rows, 0.0)
    return project_columns(weighted, samples.H.shape[1])


def resolved(states: Array, radius: ArrayLike) -> Array:
    """Whether rounding in each entry is still far below the noise."""
    return jnp.abs(states) * EPSILON < _ROUNDING_SHARE * radius


def whitener(plants: PlantSet) -> Matrix:
    """F with FᵀF = E⁻¹."""
    return solve_lower(plants.root, jnp.eye(len(plants.root)))


def without_offset(plants: PlantSet) -> PlantSet:
    """The set for [A B] alone, from one whose samples begin with a constant 1."""
    return PlantSet(plants.centre[..., 1:], plants.root[..., 1:, 1:], plants.G)
