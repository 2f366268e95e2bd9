"""Simulating a plant while it is explored."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxal.maths.explore import strategy as explore
from jaxal.maths.linalg import Vector
from jaxal.maths.noise import Stream, stream_key, unit_noise
from jaxal.maths.sets.ellipsoid import Samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plant:
    """x⁺ = matrix @ [x; u] + w, with ‖w‖ ≤ radius."""

    matrix: ArrayLike
    radius: ArrayLike
    initial_mean: ArrayLike
    initial_std: ArrayLike
    law: str = dataclasses.field(metadata={"static": True})


def advance(plant: Plant, sample: Vector, step: ArrayLike, key: Array) -> Vector:
    """The state that follows the sample h = [x; u]."""
    matrix = jnp.asarray(plant.matrix)
    return matrix @ sample + plant.radius * unit_noise(plant.law, key, step, len(matrix))


def rollout(
    trial: Array, plant: Plant, strategy: explore.Strategy, seed: ArrayLike, *, steps: int
) -> Samples:
    """Explore for `steps` steps. A shorter run is a prefix of a longer one."""
    states, sample_size = jnp.shape(plant.matrix)
    noise_key = stream_key(seed, trial, Stream.EXPLORE_NOISE)
    input_key = stream_key(seed, trial, Stream.INPUTS)

    def step(
        carry: tuple[Vector, explore.Design], index: Array
    ) -> tuple[tuple[Vector, explore.Design], Samples]:
        state, design = carry
        chosen = explore.propose(strategy, design, state, index, input_key)
        sample = jnp.concatenate([state, chosen])
        design, weight = explore.observe(strategy, design, sample)
        state = advance(plant, sample, index, noise_key)
        return (state, design), Samples(sample, state, weight)

    spread = jax.random.normal(stream_key(seed, trial, Stream.INITIAL), (states,))
    initial = jnp.asarray(plant.initial_mean + plant.initial_std * spread)
    return jax.lax.scan(step, (initial, explore.init(sample_size)), jnp.arange(steps))[1]
