"""What a tube is: its error bounds, the plans that it tries first, and its cone program."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxal.maths import cones
from jaxal.maths.cone_solver import Program
from jaxal.maths.cones import Cones, PerStep, constant
from jaxal.maths.control.cost import Laws, paths, scored_paths, split_dynamics
from jaxal.maths.control.error_bounds import ErrorBounds, Tightening, error_bounds
from jaxal.maths.control.parameters import Design, Parameters, Situation
from jaxal.maths.control.plan import Backup, Candidate, Plan, check_plan, resting_candidate
from jaxal.maths.gate import select
from jaxal.maths.linalg import Array, Flag, Matrix, Vector
from jaxal.maths.sets.ellipsoid import PlantSet

# A program, and its plan with a last axis over [1; the program's unknowns].
Posed = tuple[Program, Candidate]


class Problem(NamedTuple):
    """One step's planning problem."""

    bounds: ErrorBounds
    length: Array  # of the plans to look for first
    design: Design
    params: Parameters
    now: Situation
    laws: Laws

    @property
    def first_choice(self) -> Vector:
        """The input that is best if no limit stands in its way."""
        own = self.laws.gains[0] @ self.now.x + self.laws.feedforward[0]
        return jnp.where(self.now.wishing, self.now.granted, own)

    def scored(self, one: Vector, moves: PerStep) -> tuple[PerStep, PerStep]:
        return scored_paths(self.bounds.dynamics, self.laws, self.params, self.now.x, one, moves)

    def unconstrained(self) -> tuple[PerStep, PerStep]:
        return self.scored(jnp.ones(1), jnp.zeros((*self.laws.feedforward.shape, 1)))

    def fits(self, margins: Vector | float = 0.0) -> tuple[Flag, Array]:
        """Whether that plan keeps the input limits; and, step by step, the state limits."""
        (x, u), limits = (part[..., 0] for part in self.unconstrained()), self.params.constraints
        inputs = jax.vmap(limits.input.usage)(jnp.hstack([x[:-1], u]))
        states = jax.vmap(lambda x: limits.state.usage(x) + margins)(x[1:])
        return jnp.all(inputs <= 1), jnp.all(states <= 1, axis=1)

    def checked(self, one: Vector, gains: PerStep, offsets: PerStep) -> tuple[PerStep, PerStep]:
        """The nominal states and inputs that `check_plan` will rebuild."""
        effect, A, B = split_dynamics(self.bounds.dynamics, self.params)
        drifts = constant(self._exogenous(len(offsets)) @ effect.T, one)
        return paths(A, B, constant(self.now.x, one), gains, offsets, drifts)

    def tube_cones(
        self, x: PerStep, u: PerStep, added: Matrix, one: Vector, slack: Vector
    ) -> list[Cones]:
        """The recursion of the error bounds `added`, and the limits tightened by the tube."""
        bounds, limits, steps = self.bounds, self.params.constraints, len(added)
        points = jnp.concatenate([x[:-1], u], axis=1)
        samples = jnp.concatenate([constant(self._exogenous(steps), one), points], axis=1)
        room = (added - constant(bounds.floor, one))[:, None]
        room -= tightened(bounds.growth[None], added)[:-1]
        # Brings these cones to the size of the others, whose unit is a limit.
        weight = jnp.max(jnp.vstack([bounds.state, bounds.input, bounds.terminal]))
        loosened = constant(jnp.arange(steps + 1) > 0, slack)[:, None]
        return [
            weight * cones.norm_cones(room, (bounds.uncertainty[None] @ samples)[:, None]),
            *limits.state.cones(x[1:], (tightened(bounds.state, added) - loosened)[1:], one),
            *limits.input.cones(points, (tightened(bounds.input, added) - loosened)[:-1], one),
        ]

    def candidate(self, x: PerStep, u: PerStep, theta: Matrix) -> Candidate:
        return Candidate(u[0], u[1:] - self.design.tube_K[None] @ x[1 : len(u)], theta)

    def _exogenous(self, steps: int) -> Matrix:
        first = jnp.arange(steps)[:, None] == 0
        return jnp.where(first, self.now.exogenous[:1], self.params.exogenous[None])


def tightened(tightening: Tightening, added: Matrix) -> PerStep:
    """Σ_{j<i} tightening[i−1−j] addedⱼ, for steps i = 0 … N."""
    steps = len(added)
    lag = np.arange(steps + 1)[:, None, None] - 1 - np.arange(steps)[None, :, None]
    return jnp.einsum("ijk,gk->igj", 1.0 * (lag == np.arange(steps)), tightening) @ added[None]


def posed(within: list[Cones], weights: Vector, price: Vector, plan: Candidate) -> Posed:
    program, sizes = cones.normalised(within, weights, price)
    return program, Candidate(*(part * jnp.broadcast_to(sizes, part.shape) for part in plan))


@dataclasses.dataclass(frozen=True)
class Tube(abc.ABC):
    """Pure functions of one trial. A new tube needs only `terminal_design` and `pose`."""

    horizon: int
    way_back: int  # the most steps of a backup plan, for a tube that has one of its own
    set_point: bool

    # A name in the table of engine/control/terminal.py. With None it guarantees nothing.
    terminal_design: ClassVar[str | None]
    # Whether to try the input limits alone first. A tube that tightens them may refuse that plan.
    saturates_first: ClassVar[bool] = False
    # Then they cannot be fused; see maths/fused.py.
    bounds_need_lapack: ClassVar[bool] = False

    @property
    def steps(self) -> int:
        """The length of the plans that are checked."""
        return self.horizon

    @abc.abstractmethod
    def pose(self, problem: Problem, attempt: Array) -> Posed: ...

    def bounds(self, plants: PlantSet, design: Design, params: Parameters) -> ErrorBounds:
        return error_bounds(plants, design, params, self.steps)

    def unknowns(self, inputs: int) -> list[tuple[int, ...]]:
        """The shapes of the program's unknowns."""
        return [(self.horizon, inputs), (self.horizon,)]

    def unknown_count(self, inputs: int) -> int:
        return sum(map(math.prod, self.unknowns(inputs)))

    def attempts(self, certified: Flag) -> tuple[Array, int]:
        """How many programs to try in turn, and which of them lets the limits go; −1 if none."""
        return jnp.array(1), -1

    def accept(self, plan: Plan, safe: Array) -> tuple[Plan, Flag]:
        return plan, safe[-1]

    def length(self, bounds: ErrorBounds, design: Design, params: Parameters) -> Array:
        """Of the plans to look for first; 0 if even one that stands still is unsafe."""
        return jnp.where(self.safe_at_rest(bounds, design, params)[-1], self.steps, 0)

    def fall_back(self, backup: Backup, design: Design, params: Parameters, x: Vector) -> Backup:
        """What to follow if no new plan is found."""
        return backup

    def guesses(self, problem: Problem, last: Candidate) -> tuple[list[Candidate], list[Flag]]:
        """Plans that need no solver, and whether each is the optimum if it passes the check."""
        free = problem.candidate(*problem.unconstrained(), last.theta[:, None])
        first, wishing = problem.first_choice, problem.now.wishing
        rest = resting_candidate(problem.design, self.steps)._replace(first=first)
        best = select(wishing, rest, Candidate(*(part[..., 0] for part in free)))
        return [best, last._replace(first=first)], [jnp.array(True), wishing]

    def safe_at_rest(self, bounds: ErrorBounds, design: Design, params: Parameters) -> Array:
        x, rest = design.anchor[: len(params.Q)], resting_candidate(design, self.steps)
        return check_plan(bounds, design, params, x, params.exogenous, rest)[1]
