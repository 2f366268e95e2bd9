"""State and input limits, in one form for balls, ellipsoids and boxes.

A limit is a stack of matrices M, each asking ‖M v‖ ≤ 1. A matrix of one row is a half-space
instead, M v ≤ 1. An empty stack is no limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxal.maths.linalg import Matrix, Scalar, Vector, eigh, invert

Limit = Float[Array, "groups rows size"]

_BALANCING_ROUNDS = 60


class Limits(NamedTuple):
    state: Limit
    input: Limit


def from_root(root: Matrix) -> Limit:
    """The limit ‖root v‖ ≤ 1. In one dimension that is two half-spaces."""
    return root[None] if len(root) > 1 else root[None] * np.array([1.0, -1.0])[:, None, None]


def usage(limit: Limit, vector: Vector) -> Float[Array, " groups"]:
    """How much of each group's allowance the vector takes; at most 1 inside."""
    mapped = limit @ vector
    return mapped[:, 0] if limit.shape[1] == 1 else jnp.linalg.norm(mapped, axis=1)


def worst_usage(vector: Vector, limit: Limit) -> Scalar:
    return jnp.max(usage(limit, vector), initial=0.0)


def largest_norm(matrix: Matrix, limits: Limits) -> Scalar:
    """A bound on ‖matrix [x; u]‖ within the limits: exact for balls, infinite if they are open."""
    states = limits.state.shape[2]
    parts = _pieces(limits.state, matrix[:, :states]) + _pieces(limits.input, matrix[:, states:])
    grams = jnp.stack([part @ part.T for part in parts])
    bounded = jnp.all(jnp.isfinite(grams))
    grams = jnp.where(bounded, grams, 1.0)

    # For shares p that sum to 1, ‖Σ partᵢ zᵢ‖² ≤ λmax(Σ gramᵢ / pᵢ) whenever each ‖zᵢ‖ ≤ 1.
    def balance(shares: Vector, _: None) -> tuple[Vector, Scalar]:
        values, vectors = eigh(jnp.tensordot(1 / shares, grams, 1))
        wanted = jnp.sqrt(jnp.abs(grams @ vectors[:, -1] @ vectors[:, -1]))
        return 0.7 * shares + 0.3 * wanted / jnp.sum(wanted), values[-1]

    even = jnp.full(len(parts), 1 / len(parts))
    bounds = jax.lax.scan(balance, even, length=_BALANCING_ROUNDS)[1]
    return jnp.where(bounded, jnp.sqrt(jnp.min(bounds)), jnp.inf)


def _pieces(limit: Limit, columns: Matrix) -> list[Matrix]:
    """Matrices whose images of unit balls add up to cover `columns @ v` for v within the limit."""
    if limit.shape[1] > 1:
        return [columns @ invert(limit[0].T @ limit[0]).matrix @ limit[0].T]
    faces = limit[:, 0]
    nearest = jnp.minimum(jnp.max(faces, axis=0, initial=0.0), jnp.max(-faces, axis=0, initial=0.0))
    return [column[:, None] / scale for column, scale in zip(columns.T, nearest, strict=True)]
