"""Plants for the tests of the live controller. Each new shape of plant or limits has to compile."""

import contextlib
import dataclasses
import functools
from unittest import mock

import numpy as np

import jaxal
from rigs import CART, CART_RADIUS
from support import on_sphere


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """x⁺ = A x + B u + offset + w, with ‖w / radius‖ ≤ 1."""

    A: object
    B: object
    radius: object
    offset: object = None

    def after(self, x, u, push=0.0):
        """`push` is the noise, in radii."""
        A, B = np.atleast_2d(self.A, self.B)
        drift = 0.0 if self.offset is None else self.offset
        return A @ np.ravel(x) + B @ np.ravel(u) + drift + np.multiply(self.radius, push)

    def noise(self, random):
        return on_sphere(random, len(np.atleast_2d(self.A))) * random.uniform() ** 0.3

    def log(self, steps=40, size=1.0, seed=0):
        random, (states, inputs) = np.random.default_rng(seed), np.atleast_2d(self.B).shape
        x, u = [np.zeros(states)], random.uniform(-size, size, (steps, inputs))
        for row in u:
            x.append(self.after(x[-1], row, self.noise(random)))
        return np.array(x), u

    @functools.cache  # noqa: B019
    def model(self, steps=40, size=1.0, seed=0, **options):
        options = {"noise_radius": self.radius, "offset": self.offset is not None} | options
        return jaxal.fit(*self.log(steps, size, seed), **options)

    def drive(self, controller, x, steps, reference=None, push=None, wish=None):
        """The states, from the first on, and the steps. `push` and `wish` are functions of x."""
        random, states, taken = np.random.default_rng(1), [np.ravel(x)], []
        for _ in range(steps):
            x = states[-1]
            taken.append(controller.step(x, reference, wish=wish and wish(x)))
            states.append(self.after(x, taken[-1].u, push(x) if push else self.noise(random)))
        return np.array(states), taken


# Two states, one input, an offset and two boxes: these share their kernels.
TANK = Linear([[0.9, 5.0], [0.0, 1.02]], [[1.0], [0.1]], np.array([0.05, 0.002]), [0.5, -0.01])
TANK_LIMITS = {"state_box": [[-20, 8], [-1, 1]], "input_box": [[-2, 2]], "Q": [1, 10]}
TROLLEY = Linear(*CART, CART_RADIUS, 0.0)
TROLLEY_LIMITS = {"state_box": [[-1, 2], [-0.5, 1]], "input_box": [[-2, 1.5]], "R": 0.1}
# So do scalar plants with an offset and both limits.
LAG = Linear(0.9, 0.1, 0.002, 0.0)
WIDE = {"state_radius": 50, "input_radius": 50}


def inside(box, values):
    low, high = np.transpose(box)
    return bool(np.all((low <= values) & (values <= high)))


def toward_nearest_face(box):
    """Noise at its bound, toward the limit that has the least room for its box's width."""
    low, high = np.transpose(box)

    def push(x):
        room = np.array([x - low, high - x]) / (high - low)
        side, state = np.unravel_index(room.argmin(), room.shape)
        return (2 * side - 1) * (1 - 1e-9) * np.eye(len(x))[state]

    return push


def inputs_of(steps):
    return np.array([step.u for step in steps])


def reloaded(learner, folder):
    learner.save(folder / "learner.npz")
    return type(learner).load(folder / "learner.npz")


@contextlib.contextmanager
def broken_solvers(controller, attempt, values):
    """The cone solver goes straight to `attempt` and gives `values(count)`. Clarabel crashes."""
    call = controller._call

    def spoiled(held, *arguments):
        state = held.state.unpacked()
        given = values(state.answer.values.size)[None]
        answer = state.answer._replace(attempt=np.array([attempt]), values=given)
        answer = answer._replace(infeasible=np.array([False]))
        return call(held.of(state._replace(answer=answer)), *arguments)

    with (
        mock.patch.object(controller, "_call", spoiled),
        mock.patch("clarabel.DefaultSolver", side_effect=RuntimeError("crashed")),
    ):
        yield
