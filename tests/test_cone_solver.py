"""The device's cone solver, and what a closed loop does when it or the host's fails."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from jaxal.maths import cone_solver, fused
from jaxal.maths.cone_solver import Program, solve_cones
from jaxal.maths.control import planner
from jaxal.maths.control.tubes import TUBES
from jaxal_solvers.cones import ConeAnswer, ConeProgram, solve_cone_program
from jaxal_solvers.pool import InProcess, Pool
from support import seeds
from tracked import assert_within_limits, path, started, tracking

UNKNOWNS = 12
solve_batch = jax.jit(jax.vmap(solve_cones))


def random_program(random):
    """Half-spaces and round cones that hold a planted point, far from the free optimum."""
    inside = np.append(1.0, random.normal(size=UNKNOWNS))
    stacks = [random.normal(size=(rows, 9, UNKNOWNS + 1)) for rows in (1, 4)]
    for stack in stacks:
        values = stack @ inside
        stack[0, :, 0] += np.linalg.norm(values[1:], axis=0) - values[0] + random.uniform(0.1, 1, 9)
    return Program(random.uniform(0.1, 3, UNKNOWNS), random.normal(size=UNKNOWNS), tuple(stacks))


def on_device(programs, wanted):
    with jax.enable_x64(True):
        batch = jax.tree.map(lambda *parts: np.stack(parts), *programs)
        return jax.device_get(solve_batch(batch, np.array(wanted)))


def by_cvxpy(program):
    z = cp.Variable(UNKNOWNS)
    flat, round_ones = ([row[:, 0] + row[:, 1:] @ z for row in stack] for stack in program.stacks)
    constraints = [flat[0] >= 0, cp.SOC(round_ones[0], cp.vstack(round_ones[1:]))]
    cost = program.weights @ z**2 / 2 + program.price @ z
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    return z.value


@given(seeds)
def test_both_solvers_find_cvxpys_optimum_or_prove_that_there_is_none(seed):
    random = np.random.default_rng(seed)
    feasible, contradictory, broken = (random_program(random) for _ in range(3))
    faces = contradictory.stacks[0][0]
    faces[1] = -faces[0] - 0.1 * np.eye(UNKNOWNS + 1)[0]
    broken.stacks[1][0, 0, 1] = np.nan
    programs = [feasible, contradictory, broken, feasible]

    device = on_device(programs, [True, True, True, False])
    host = [solve_cone_program(ConeProgram(*program)) for program in programs[:3]]
    for values in (device.values[0], host[0].values):
        np.testing.assert_allclose(values, by_cvxpy(feasible), atol=5e-3)
    assert device.converged.tolist() == [True, False, False, False]
    assert device.infeasible.tolist() == [False, True, False, False]
    assert [answer.infeasible for answer in host] == [False, True, False]
    assert device.iterations[3] == 0


def test_a_large_program_takes_the_same_steps_as_a_small_one(monkeypatch):
    program = random_program(np.random.default_rng(0))
    small = on_device([program], [True])
    for module in (cone_solver, fused):
        monkeypatch.setattr(module, "FUSE_LIMIT", UNKNOWNS - 1)
    with jax.enable_x64(True):
        large = solve_cones(program, np.True_)
    assert large.converged
    assert large.iterations == small.iterations[0]
    np.testing.assert_allclose(large.values, small.values[0], atol=1e-7)


class Unreliable(TUBES["safe-set"]):
    """A tube of its own, so that no other test is given its kernel."""


@pytest.fixture
def unreliable(monkeypatch):
    """Runs whose device solver calls a wrong answer optimal; `spoil` changes the host's."""

    def lying(program, wanted):
        yes = jnp.array(True)
        return solve_cones(program, ~yes)._replace(values=1e3 * program.weights, converged=yes)

    def run_with(spoil, trials, **keys):
        def on_host(pool, solve, problems):
            answers = InProcess().map(solve, problems)
            return list(map(spoil, answers)) if solve is solve_cone_program else answers

        monkeypatch.setattr(Pool, "map", on_host)
        return tracking(trials, control__tube="unreliable", noise__law="boundary", **keys)

    monkeypatch.setitem(TUBES, "unreliable", Unreliable)
    monkeypatch.setattr(planner, "solve_cones", lying)
    monkeypatch.setattr(planner, "_within_input_limits", lambda one: one.laws.feedforward + 1e3)
    return run_with


@pytest.fixture(scope="module")
def reliable():
    return tracking(3, noise__law="boundary", control__steps=24)


def test_clarabel_finishes_what_the_device_cannot(reliable, unreliable):
    results = unreliable(lambda answer: answer, 3, control__steps=24)
    assert results.manifest["mpc_on_host"] >= results.manifest["mpc_solved"] > 10
    for ours, theirs in zip(started(results), started(reliable), strict=True):
        np.testing.assert_allclose(ours["u"], theirs["u"], atol=0.02)


def test_limits_hold_while_both_solvers_fail_and_recover(unreliable):
    random = np.random.default_rng(0)

    def spoil(answer):
        factor = random.choice([1, np.nan, 0.3, 0])
        return ConeAnswer(factor * answer.values, False) if factor else None

    keys = {"control__steps": 48, "control__initial": [0, 0, 0]}
    assert_within_limits(rows := started(unreliable(spoil, 8, **keys)))
    assert sum(row["fallbacks"] for row in rows) > 16
    assert np.median([path(row, "x")[37:, 0].max() for row in rows]) > 4


def test_a_failure_at_the_first_step_is_undecided_and_has_no_cost(unreliable):
    keys = {"noise__radius": 0.05, "control__initial": [0, 5.6, 5.6], "control__input_radius": 0.5}
    results = unreliable(lambda answer: None, 4, **keys)
    assert results.summary[0]["undecided"] == 4
    assert results.trials()["cost"].null_count == 4
