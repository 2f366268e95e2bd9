"""A live controller's one kernel, and the state that it keeps packed between calls."""

import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxal.engine.control.driver import Seconds, cone_programs, serve
from jaxal.engine.control.setup import Setup
from jaxal.engine.device.blas import one_blas_thread
from jaxal.engine.device.packing import Packed
from jaxal.maths.control import controller
from jaxal.maths.control.parameters import Parameters
from jaxal.maths.control.state import Action, Config, Observed, Reading, State
from jaxal.maths.linalg import Array, Flag, Vector
from jaxal.rig.control.report import observation_of
from jaxal.rig.data.observation import Observation
from jaxal.spec.values import Floats

_YES, _NO = np.ones(1, dtype=bool), np.zeros(1, dtype=bool)


class Held(NamedTuple):
    """The state, and beside it the few of its numbers that the host reads at every step."""

    state: Packed[State]
    pending: Flag
    started: Flag
    request: Array
    samples: Array

    @classmethod
    def of(cls, state: State) -> "Held":
        packed, samples = Packed.of(state, state.step.shape), state.data.filled.sum(axis=-1)
        return cls(packed, state.pending, state.started, state.request, samples)


class Stepper:
    """Every array is a batch of one."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._shared = setup, [Packed.of(setup.params), setup.config]

    @one_blas_thread()
    def prepared(self, state: State, reading: Reading) -> Held:
        """Fill in the prediction, and compile every kernel, so that no step waits for one."""
        idle = self._call(Held.of(state._replace(pending=_NO)), reading, None, False)[0]
        state = idle.state.unpacked()._replace(pending=state.pending)
        if self.setup.params.constraints.groups:
            cone_programs(self.setup, state, reading)
        return Held.of(state)

    @one_blas_thread()
    def step(
        self, held: Held, reading: Reading, applied: Floats | None, acts: bool
    ) -> tuple[Held, Observation | None, Action]:
        """Observe if an input awaits its outcome, and then act if asked to."""
        spent, observed = Seconds(), None
        while True:
            began = time.perf_counter()
            held, seen, action = self._call(held, reading, applied, acts)
            if seen.done[0]:
                seconds = time.perf_counter() - began
                observed = observation_of(self.setup, seen, int(held.samples[0]), spent, seconds)
            if not held.request[0]:
                return held, observed, action
            held = Held.of(serve(self.setup, held.state.unpacked(), reading, spent))

    def _call(
        self, held: Held, reading: Reading, applied: Floats | None, acts: bool
    ) -> tuple[Held, Observed, Action]:
        given = (reading.wish, _NO) if applied is None else (applied[None], _YES)
        batch = [held.state, reading, *given, _YES if acts else _NO]
        return self.setup.place.call(live_step, batch, self._shared)


def live_step(
    packed: Packed[State],
    reading: Reading,
    applied: Vector,
    overridden: Flag,
    acts: Flag,
    parameters: Packed[Parameters],
    config: Config,
) -> tuple[Held, Observed, Action]:
    state, params = packed.unpacked(), parameters.unpacked()
    applied = jnp.where(overridden, applied, state.history.input)
    state, observed = controller.observe(state, reading.y, applied, params, config, jnp.array(True))
    state, action = controller.act(state, reading, params, config, acts)
    return Held.of(state), observed, action
