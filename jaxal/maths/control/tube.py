"""How far the true plant can stray from a nominal plan under u = ū + K (x − x̄).

Step j adds at most sⱼ to the error, so at step i a map M of the error is at most
Σ_{j<i} ‖M A_K^{i−1−j}‖ sⱼ. A tube holds those coefficients. Its maps act on [1; x; u].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxal.maths.control.limits import Limit, Limits, largest_norm
from jaxal.maths.linalg import (
    SQUARINGS,
    Matrix,
    Scalar,
    Vector,
    cholesky,
    solve_upper,
    spectral_norm,
)
from jaxal.maths.sets.ellipsoid import PlantSet, whitener

# Sums over all future steps take this many terms, and bound the rest by a geometric series.
_LONG_RUN = 512


class Bound(NamedTuple):
    matrix: Limit
    spread: Float[Array, "groups horizon"]


class Tube(NamedTuple):
    dynamics: Matrix
    exposure: Matrix  # sᵢ ≥ floor + ‖exposure [1; x̄ᵢ; ūᵢ]‖ + Σ_{j<i} growth[i−1−j] sⱼ
    floor: Scalar
    growth: Vector
    state: Bound
    input: Bound
    terminal: Bound
    K: Matrix


def build_tube(
    plants: PlantSet,
    K: Matrix,
    terminal: Limit,
    limits: Limits,
    radius: ArrayLike,
    *,
    kind: str,
    horizon: int,
    squarings: int = SQUARINGS,
) -> Tube:
    """`plants` may have an offset, as a first column."""
    inputs, states = K.shape
    missing = ((0, 0), (1 + states + inputs - plants.centre.shape[1], 0))
    dynamics = jnp.pad(plants.centre, missing)
    exposure = jnp.pad(jnp.sqrt(spectral_norm(plants.G)) * whitener(plants), missing)
    floor = jnp.asarray(radius)
    loop = jnp.vstack([jnp.eye(states), K])
    powers = _powers(dynamics[:, 1:] @ loop, horizon) * (kind != "none")

    def spread(stack: Limit) -> Float[Array, "groups horizon"]:
        return spectral_norm(stack[:, None] @ powers[None], squarings)

    growth = spread((exposure[:, 1:] @ loop)[None])[0]
    if kind == "worst-case" and (len(limits.state) or len(limits.input)):
        floor += jnp.linalg.norm(exposure[:, 0]) + largest_norm(exposure[:, 1:], limits)
    if kind != "adaptive":
        exposure = jnp.zeros((1, 1 + states + inputs))
    return Tube(
        dynamics,
        exposure,
        floor,
        growth,
        Bound(limits.state, spread(limits.state)),
        Bound(limits.input, spread(limits.input @ K)),
        Bound(terminal, spread(terminal)),
        K,
    )


def terminal_level(
    plants: PlantSet, K: Matrix, P: Matrix, limits: Limits, radius: ArrayLike
) -> Scalar:
    """The paper's L_T: the highest level of P that leaves room for every error there can ever be.

    It is zero if there is no room.
    """
    root = cholesky(P).T
    back = solve_upper(root, jnp.eye(len(P)))
    # P stands in as the terminal limit, which gives ‖P^½ A_K^k‖ for the tail of each sum.
    tube = build_tube(plants, K, root[None], limits, radius, kind="worst-case", horizon=_LONG_RUN)
    decay = spectral_norm(back) * tube.terminal.spread[0, -1]
    forever = jnp.where(decay < 1, 1 / (1 - decay), jnp.inf)
    feedback = forever * jnp.sum(tube.growth)
    added = jnp.where(feedback < 1, tube.floor / (1 - feedback), jnp.inf)
    spreads = jnp.concatenate([tube.state.spread, tube.input.spread])
    room = 1 - added * forever * jnp.sum(spreads, axis=1)
    reach = jnp.concatenate(
        [spectral_norm(limits.state @ back), spectral_norm(limits.input @ K @ back)]
    )
    return jnp.where(jnp.all(room > 0), jnp.min(room / reach) ** 2, 0.0)


def _powers(matrix: Matrix, count: int) -> Float[Array, "count size size"]:
    def multiply(power: Matrix, _: None) -> tuple[Matrix, Matrix]:
        return matrix @ power, power

    return jax.lax.scan(multiply, jnp.eye(len(matrix)), length=count)[1]
