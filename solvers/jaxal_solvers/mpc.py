"""The tube MPC problems of a batch of trials. The caller checks the plans that come back.

The unknowns are the nominal inputs ū₀ … ū_{N−1} and states x̄₁ … x̄_N, and for each step a bound sᵢ
on what it adds to the error. With soft state limits, sᵢ is the slack of x̄ᵢ₊₁ instead.
"""

from typing import NamedTuple

import numpy as np

from jaxal_solvers.cones import Constraint, Indices, Solutions, Term, solve_batch
from jaxal_solvers.lmi import Floats

# Limits are drawn in by this share, so that the solver's tolerance cannot carry a plan past them.
_BACK_OFF = 1e-6
_SLACK_PRICE = 1e3


class Bound(NamedTuple):
    """For each group g: ‖matrix[g] v‖ + Σ_{j<i} spread[g, i−1−j] sⱼ ≤ 1 at step i.

    A group of one row is a half-space, and takes no norm.
    """

    matrix: Floats  # (trial, group, row, column)
    spread: Floats  # (trial, group, horizon)


class MpcBatch(NamedTuple):
    """Every array has a leading axis over trials. Maps act on [1; x; u]."""

    dynamics: Floats
    exposure: Floats  # sᵢ ≥ floor + ‖exposure [1; x̄ᵢ; ūᵢ]‖ + Σ_{j<i} growth[i−1−j] sⱼ
    floor: Floats
    growth: Floats
    state: Bound
    input: Bound
    terminal: Bound
    Q: Floats
    R: Floats
    P: Floats
    x: Floats
    reference: Floats  # for steps 0 … N


def solve_mpc(task: tuple[MpcBatch, bool]) -> Solutions:
    """The nominal inputs, as (trial, step, input). The flag makes the state limits soft."""
    batch, soft = task
    count, horizon = batch.growth.shape
    states, inputs = batch.x.shape[1], batch.R.shape[1]
    u = np.arange(horizon * inputs).reshape(horizon, inputs)
    x = u.size + np.arange(horizon * states).reshape(horizon, states)  # row i is x̄ᵢ₊₁
    s = u.size + x.size + np.arange(horizon)

    # The solver's tolerances are absolute, so states, inputs and the cost are brought to order 1.
    reach = np.maximum(np.abs(batch.x).max(axis=1), np.abs(batch.reference).max(axis=(1, 2)))
    if not soft:
        tightest = np.abs(batch.terminal.matrix).max(axis=(1, 2, 3), initial=1e-300)
        reach = np.minimum(reach, 10 / tightest)
    x_unit = np.maximum(reach, batch.floor)[:, None, None]
    push = np.abs(batch.dynamics[:, :, -inputs:]).max(axis=1, keepdims=True)
    u_unit = x_unit / np.maximum(push, 1e-6 * push.max(axis=2, keepdims=True) + 1e-300)

    def stage(matrix: Floats, step: int, first_row: int = 0) -> tuple[Floats, list[Term]]:
        """matrix @ [1; x̄; ū] at one step, as a constant and terms."""
        on_x, on_u = matrix[:, :, 1 : 1 + states], matrix[:, :, 1 + states :]
        terms = [Term(on_u * u_unit / x_unit, u[step], first_row)]
        constant = matrix[:, :, 0]
        if step == 0:
            constant = constant + (on_x @ batch.x[:, :, None])[:, :, 0]
        else:
            terms.append(Term(on_x, x[step - 1], first_row))
        return constant / x_unit[:, 0], terms

    def limit(bound: Bound, columns: Indices, unit: Floats, step: int) -> list[Constraint]:
        result = []
        for matrix, spread in zip(
            bound.matrix.swapaxes(0, 1), bound.spread.swapaxes(0, 1), strict=True
        ):
            if not soft:
                terms = [Term(-x_unit * spread[:, None, :step][:, :, ::-1], s[:step])]
            else:
                terms = [Term(ones, s[step - 1 : step])] if bound is batch.state else []
            top = np.full((count, 1), 1 - _BACK_OFF)
            if matrix.shape[1] == 1:
                result.append(
                    Constraint("nonnegative", top, [*terms, Term(-matrix * unit, columns)])
                )
            else:
                constant = np.hstack([top, np.zeros(matrix.shape[:2])])
                result.append(
                    Constraint("second-order", constant, [*terms, Term(matrix * unit, columns, 1)])
                )
        return result

    ones = np.ones((count, 1, 1))
    constraints = limit(batch.terminal, x[-1], x_unit, horizon)
    for step in range(horizon):
        constant, terms = stage(batch.dynamics, step)
        constraints.append(
            Constraint("zero", constant, [*terms, Term(-ones * np.eye(states), x[step])])
        )
        constraints += limit(batch.input, u[step], u_unit, step)
        constraints += limit(batch.state, x[step], x_unit, step + 1)
        if soft:
            constraints.append(
                Constraint("nonnegative", 0 * ones[:, 0], [Term(ones, s[step : step + 1])])
            )
            continue
        constant, terms = stage(batch.exposure, step, first_row=1)
        earlier = np.concatenate([-batch.growth[:, None, :step][:, :, ::-1], ones], axis=2)
        constant = np.hstack([-batch.floor[:, None] / x_unit[:, 0], constant])
        constraints.append(
            Constraint("second-order", constant, [*terms, Term(earlier, s[: step + 1])])
        )

    cost_unit = np.abs(batch.Q).max(axis=(1, 2), keepdims=True)
    R = batch.R * (u_unit.mT * u_unit) / (x_unit**2 * cost_unit)
    quadratic, linear = [], np.zeros((count, s[-1] + 1))
    for step in range(horizon):
        weight = (batch.P if step == horizon - 1 else batch.Q) / cost_unit
        quadratic += [Term(R, u[step], u[step, 0]), Term(weight, x[step], x[step, 0])]
        linear[:, x[step]] = -(weight @ (batch.reference[:, step + 1, :, None] / x_unit))[:, :, 0]
    linear[:, s] = _SLACK_PRICE * soft

    values, infeasible = solve_batch(quadratic, linear, constraints)
    return Solutions(values[:, u] * u_unit, infeasible)
