"""The tube MPC of a batch of plants that step together. A live plant is a batch of one."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxal.engine.design import Design
from jaxal.engine.kernels import Placement, put, take
from jaxal.engine.settings import Settings
from jaxal.engine.updates import Learned, Mask, learn
from jaxal.maths.control.learning import Memory
from jaxal.maths.control.limits import worst_usage
from jaxal.maths.control.plan import Plan, check_plan, free_plan
from jaxal.maths.control.tube import Tube, build_tube
from jaxal.spec.values import Floats
from jaxal_solvers.mpc import Bound, MpcBatch, solve_mpc
from jaxal_solvers.pool import Solver

_PROBLEMS_PER_TASK = 64


class LoopState(NamedTuple):
    """NumPy arrays with a row per trial, changed in place."""

    memory: Memory
    design: Design
    tube: Tube
    plan: Plan  # the last that passed the check
    age: Any  # steps since it was made


class Action(NamedTuple):
    u: Floats
    planned: Mask  # False: u comes from the last good plan, or after its end from the gain
    infeasible: Mask  # it is proved that no plan exists, where otherwise the solver failed


@dataclasses.dataclass
class Loop:
    settings: Settings
    place: Placement
    solver: Solver
    counts: Counter[str]

    def start(self, memory: Memory, design: Design) -> tuple[LoopState, Mask]:
        """The state before the first plan, and which tubes have room for standing still."""
        tube = self._tubes(memory, design)
        count, inputs, states = design.K.shape
        still = [np.zeros((count, states)), np.zeros((count, self.settings.horizon, inputs))]
        checked = self.place.map(check_plan, [tube, *still])
        age = np.full(count, self.settings.horizon)
        return LoopState(memory, design, tube, checked.plan, age), np.asarray(checked.holds)

    def act(self, state: LoopState, x: Floats, reference: Floats) -> Action:
        """Plan from the states `x`. `reference` has a row for now and each planned step."""
        settings = self.settings
        references = np.broadcast_to(reference, (len(x), *reference.shape))
        batch = [state.tube, state.design.P, x, references]
        checked = self.place.map(free_plan, batch, [settings.Q, settings.R])
        plan, planned = checked.plan, np.array(checked.holds)
        infeasible = np.zeros_like(planned)

        rows = np.flatnonzero(~planned & np.all(np.isfinite(x), axis=1))
        if len(rows):
            tube, P, limited_x, limited_references = take(batch, rows)
            inputs, infeasible[rows] = self._solve(tube, P, limited_x, limited_references)
            checked = self.place.map(check_plan, [tube, limited_x, inputs])
            planned[rows] = checked.inputs_hold if settings.tube == "none" else checked.holds
            put(plan, rows, checked.plan)
        put(state.plan, planned, take(plan, planned))
        state.age[planned] = 0
        return Action(self.follow(state, x), planned, infeasible)

    def follow(self, state: LoopState, x: Floats | None) -> Floats:
        """The input that the last good plan calls for now; this uses up one of its steps.

        With no measurement `x`, the plant is taken to be on the plan.
        """
        within = (state.age < self.settings.horizon)[:, None]
        now = (np.arange(len(within)), np.where(within[:, 0], state.age, 0))
        nominal_x, u = (np.where(within, np.asarray(part)[now], 0.0) for part in state.plan[:2])
        if x is not None:
            gain = np.where(within[:, :, None], state.plan.K, state.design.K)
            u += (gain @ (x - nominal_x)[:, :, None])[:, :, 0]
        state.age[:] += 1
        # Without a tube nothing keeps the feedback within the actuator's range.
        return self.saturated(u) if self.settings.tube == "none" else u

    def saturated(self, u: Floats) -> Floats:
        used = np.asarray(self.place.map(worst_usage, [u], [self.settings.limits.input]))
        return np.asarray(u / np.maximum(used * (1 + 1e-12), 1.0)[:, None])

    def learn(self, state: LoopState, H: Floats, X_next: Floats) -> Learned:
        learned = learn(
            state.memory, H, X_next, self.settings, self.place, self.solver, self.counts
        )
        rows = np.flatnonzero(learned.updated)
        if len(rows):
            # The gain and terminal set stay: they hold for an older set, which holds the plant.
            put(state.tube, rows, self._tubes(take(state.memory, rows), take(state.design, rows)))
        return learned

    def _tubes(self, memory: Memory, design: Design) -> Tube:
        settings = self.settings
        return self.place.map(
            build_tube,
            [memory.plants, design.tube_K, design.terminal],
            [settings.limits, settings.radius],
            kind=settings.tube,
            horizon=settings.horizon,
        )

    def _solve(self, tube: Any, P: Any, x: Any, references: Any) -> tuple[Floats, Mask]:
        settings, count = self.settings, len(x)
        batch = MpcBatch(
            dynamics=tube.dynamics,
            exposure=tube.exposure,
            floor=tube.floor,
            growth=tube.growth,
            state=Bound(*tube.state),
            input=Bound(*tube.input),
            terminal=Bound(*tube.terminal),
            Q=np.broadcast_to(settings.Q, (count, *settings.Q.shape)),
            R=np.broadcast_to(settings.R, (count, *settings.R.shape)),
            P=P,
            x=x,
            reference=references,
        )
        tasks = np.array_split(np.arange(count), -(-count // _PROBLEMS_PER_TASK))
        answers = self.solver.map(
            solve_mpc, [(take(batch, t), settings.tube == "none") for t in tasks]
        )
        inputs = np.full((count, settings.horizon, len(settings.R)), np.nan)
        infeasible = np.zeros(count, dtype=bool)
        for task, answer in zip(tasks, answers, strict=True):
            if answer is not None:
                inputs[task], infeasible[task] = answer
        self.counts.update(mpc_solved=count)
        return inputs, infeasible
