"""One step of planning, for any tube: guess, solve and check, or else keep the last plan."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxal.maths import cones
from jaxal.maths.cone_solver import solve_cones
from jaxal.maths.control.cost import Laws, regulating_laws, split_dynamics, tracking_laws
from jaxal.maths.control.error_bounds import ErrorBounds
from jaxal.maths.control.parameters import Design, Parameters, Situation
from jaxal.maths.control.plan import Backup, Candidate, Plan, check_plan, follow
from jaxal.maths.control.target import Bias, Equilibria, equilibria_of, targets_for
from jaxal.maths.control.tubes.base import Problem, Tube
from jaxal.maths.fused import FUSE_LIMIT, fused
from jaxal.maths.gate import Gate, select
from jaxal.maths.linalg import UNROLL_LIMIT, Array, Flag, Matrix, Vector
from jaxal.maths.sets.ellipsoid import PlantSet


class Prediction(NamedTuple):
    """What follows from the set and the design, and is rebuilt when either changes."""

    bounds: ErrorBounds
    laws: Laws
    equilibria: Equilibria | None
    length: Array  # see `Tube.length`


class Answer(NamedTuple):
    """The host's solution of a program that the device could not finish."""

    attempt: Array  # −1 if there is none
    values: Vector  # NaN if the host found no point either
    infeasible: Flag  # this program and those of the attempts before it are proved to be


class Search(NamedTuple):
    """How the search for a plan went."""

    candidate: Candidate
    plan: Plan
    found: Flag  # the plan passed the check
    infeasible: Flag  # no plan is proved to exist, where otherwise a solver failed
    attempt: Array  # the last one made; −1 if the tube's program was not needed
    unfinished: Flag  # that attempt needs the host, and nothing else counts yet


def predict(tube: Tube, plants: PlantSet, design: Design, params: Parameters) -> Prediction:
    found = _tube_and_laws(tube, plants, design, params)
    steady = _equilibria(found.bounds.dynamics, design.K, params) if tube.set_point else None
    return found._replace(equilibria=steady)


def refreshed(
    tube: Tube, gate: Gate, stale: Flag, old: Prediction, given: tuple[PlantSet, Design, Parameters]
) -> Prediction:
    """`predict` where it is stale. The equilibria come apart, as they need LAPACK."""
    _, design, params = given
    small = _is_small(tube, params) and not tube.bounds_need_lapack
    rebuild = fused(functools.partial(_tube_and_laws, tube), small)
    new = gate(stale, rebuild, given, old._replace(equilibria=None))
    if old.equilibria is None:
        return new
    steady = gate(stale, _equilibria, (new.bounds.dynamics, design.K, params), old.equilibria)
    return new._replace(equilibria=steady)


def _tube_and_laws(tube: Tube, plants: PlantSet, design: Design, params: Parameters) -> Prediction:
    bounds = tube.bounds(plants, design, params)
    _, A, B = split_dynamics(bounds.dynamics, params)
    laws = regulating_laws(A, B, design.P, params, tube.horizon)
    return Prediction(bounds, laws, None, tube.length(bounds, design, params))


def _equilibria(dynamics: Matrix, K: Matrix, params: Parameters) -> Equilibria:
    _, A, B = split_dynamics(dynamics, params)
    return equilibria_of(A, B, K, params)


def _is_small(tube: Tube, params: Parameters) -> bool:
    """Whether a step's products are cheaper to write out than to hand to a library."""
    size = len(params.exogenous) + len(params.Q) + len(params.R)
    return size <= UNROLL_LIMIT and tube.unknown_count(len(params.R)) <= FUSE_LIMIT


def problem_of(
    prediction: Prediction,
    design: Design,
    params: Parameters,
    now: Situation,
    bias: Bias,
    gate: Gate,
) -> tuple[Problem, Vector, Flag]:
    """With the state that it steers to, and whether the limits forbid a nearer one."""
    bounds, inputs = prediction.bounds, len(params.R)
    effect, A, B = split_dynamics(bounds.dynamics, params)
    drift, targets = now.exogenous @ effect.T, jnp.pad(now.reference, ((0, 0), (0, inputs)))
    limited: Flag = jnp.array(False)
    if prediction.equilibria is not None:
        drift += jnp.pad(bias.mean, (0, len(A) - len(bias.mean)))[None]
        # A state cannot be held nearer to its limit than one step's noise.
        margins = jnp.append(bounds.state[:, 0] * bounds.floor[0], 0 * bounds.input[:, 0])
        found = targets_for(prediction.equilibria, targets, drift, bias, margins, params, gate)
        targets, limited = jnp.asarray(found[0]), found[1]
    laws = tracking_laws(prediction.laws, A, B, drift[:-1], targets, params)
    # A wish takes the place of the first law, and the distance from it that of the cost.
    wished = laws._replace(
        gains=jnp.concatenate([0 * laws.gains[:1], laws.gains[1:]]),
        spans=jnp.concatenate([jnp.eye(inputs)[None], laws.spans[1:]]),
        feedforward=jnp.vstack([now.wish, laws.feedforward[1:]]),
    )
    laws = select(now.wishing, wished, laws)
    problem = Problem(bounds, prediction.length, design, params, now, laws)
    return problem, targets[0, : len(A)], limited & ~now.wishing


def plan_step(
    tube: Tube, gate: Gate, problem: Problem, backup: Backup, answer: Answer, inside: Flag
) -> tuple[Vector, Backup, Search, Flag]:
    """The input, the next backup, the search, and whether any cone program was solved.

    `inside` says that the state is known, and within its limits.
    """
    params, x, no = problem.params, problem.now.x, jnp.array(False)
    known, small = jnp.all(jnp.isfinite(x)), _is_small(tube, params)
    backup = tube.fall_back(backup, problem.design, params, x)
    kept, allowed = follow(backup, params, x)
    certified = backup.certified & inside & allowed

    # The input limits are usually the only ones that bind, and their program is a fraction of a
    # tube's. If its plan passes the check, it is the tube's optimum too.
    eased = problem
    saturates: Flag = no
    if tube.saturates_first and params.constraints.input.groups:
        saturates = ~problem.fits()[0] & ~problem.now.wishing & known
        laws, saturate = problem.laws, fused(_within_input_limits, small)
        within = gate(saturates, saturate, (problem,), laws.feedforward, iterative=True)
        eased = problem._replace(laws=laws._replace(feedforward=within))
    guessed = _first_safe(tube, problem, *tube.guesses(eased, backup.candidate))
    search = Search(*guessed, no, jnp.array(-1), no)
    needed = ~search.found & known & bool(params.constraints.groups)
    if params.constraints.groups:
        solve = fused(functools.partial(_search, tube), small)
        given = problem, search, answer, certified
        search = gate(needed, solve, given, search, iterative=True)

    # With no plan left to follow, a relaxed attempt's input heads back toward the limits.
    first = search.candidate.first
    recovers = ~certified & jnp.all(jnp.isfinite(first)) & (tube.attempts(certified)[1] >= 0)
    backup = Backup(
        select(search.found, search.plan, backup.plan),
        jnp.where(search.found, 0, backup.age) + 1,
        certified | (search.found & inside),
        select(search.found & needed, search.candidate, backup.candidate),
    )
    return jnp.where(search.found | recovers, first, kept), backup, search, needed | saturates


def _within_input_limits(problem: Problem) -> Matrix:
    """The feedforward of the best plan within them; the unconstrained one's if the solver fails."""
    laws = problem.laws
    one, moves = cones.unknowns(laws.feedforward.shape)
    x, u = problem.scored(one, moves)
    within = problem.params.constraints.input.cones(jnp.concatenate([x[:-1], u], axis=1), 0.0, one)
    return laws.feedforward + (laws.spans @ moves) @ cones.least_norm(within, one, jnp.array(True))


def _first_safe(
    tube: Tube, problem: Problem, candidates: list[Candidate], eligible: list[Flag]
) -> tuple[Candidate, Plan, Flag]:
    """The first eligible candidate that passes the check, or else the last one."""
    given = problem.bounds, problem.design, problem.params, problem.now.x, problem.now.exogenous[0]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *candidates)
    plans, safe = jax.vmap(lambda each: tube.accept(*check_plan(*given, each)))(stacked)
    safe &= jnp.stack(eligible)
    chosen = jax.tree.map(lambda part: part[-1], (stacked, plans))
    for index in reversed(range(len(candidates) - 1)):
        one = jax.tree.map(lambda part, at=index: part[at], (stacked, plans))
        chosen = select(safe[index], one, chosen)
    return chosen[0], chosen[1], jnp.any(safe)


def _search(
    tube: Tube, problem: Problem, guessed: Search, answer: Answer, certified: Flag
) -> Search:
    """Solve one attempt's program after another, until a plan passes the check."""
    attempts, relaxed = tube.attempts(certified)

    def attempt(before: Search) -> Search:
        index = before.attempt + 1
        (program, plan_of), answered = tube.pose(problem, index), answer.attempt == index
        solution = solve_cones(program, ~answered)
        values, converged, infeasible = select(
            answered,
            (answer.values, jnp.all(jnp.isfinite(answer.values)), answer.infeasible),
            (solution.values, solution.converged, solution.infeasible),
        )
        point = jnp.append(1.0, jnp.where(converged, values, jnp.nan))
        solved = Candidate(*(part @ point for part in plan_of))
        # The solver only nears a wish that is safe, so the wish itself is tried first.
        granted = solved._replace(first=problem.first_choice)
        candidate, plan, found = _first_safe(
            tube, problem, [granted, solved], [problem.now.wishing, converged]
        )
        settled = found | infeasible | answered | (converged & (index == relaxed))
        # An attempt that the host is yet to finish says nothing either way.
        infeasible = infeasible | (index == relaxed) | ~settled
        return Search(candidate, plan, found, before.infeasible & infeasible, index, ~settled)

    def searching(search: Search) -> Flag:
        return ~search.found & ~search.unfinished & (search.attempt < attempts - 1)

    start = guessed._replace(
        infeasible=(answer.attempt < 0) | answer.infeasible,
        attempt=jnp.maximum(answer.attempt, 0) - 1,
    )
    return jax.lax.while_loop(searching, attempt, start)
