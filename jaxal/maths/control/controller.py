"""The controller of one trial, as pure functions: `init`, then `act` and `observe` in turn.

A study runs them under vmap and scan, and a rig calls them. Where one needs the host, it sets
`State.request` and is not `done`; the driver serves the request, and the call is made again. With
`active` false a call changes nothing, so a trial can stand still inside a batch.
"""

import functools
import math

import jax
import jax.numpy as jnp

from jaxal.maths.cone_solver import Program
from jaxal.maths.control import learning, planner
from jaxal.maths.control.learning import Dataset
from jaxal.maths.control.parameters import Caveat, Design, Parameters, Situation
from jaxal.maths.control.plan import Backup, resting_candidate, resting_plan
from jaxal.maths.control.planner import Answer
from jaxal.maths.control.state import (
    Action,
    Config,
    Observed,
    Question,
    Reading,
    Request,
    Stall,
    State,
)
from jaxal.maths.control.target import Bias, updated_bias
from jaxal.maths.control.tubes.base import Problem
from jaxal.maths.fused import fused
from jaxal.maths.gate import select
from jaxal.maths.history import History, usable
from jaxal.maths.linalg import UNROLL_LIMIT, Array, Flag, Scalar, Vector
from jaxal.maths.sets.ellipsoid import PlantSet

REDESIGN_EVERY = 20
# The fall in log volume for each entry of [A B]: about a halving of the set's width.
_REDESIGN_AFTER = 0.7
# In noise radii, the furthest that a doubted prediction error counts as lying from the mean.
_DOUBTED_ERROR = 2.5
# An applied input whose effect differs by less than this many noise radii has only been rounded.
_ROUNDED = 0.1
_STALLED_STEPS, _STALLED_RADII = 10, 3.0


def init(
    data: Dataset, design: Design, last_input: Vector, params: Parameters, config: Config
) -> State:
    """With no past and no plan yet. The first `act` fills in the prediction."""
    tube, shape, zero, no = config.tube, params.frame.regressors, jnp.array(0), jnp.array(False)
    blank = jax.eval_shape(functools.partial(planner.predict, tube), data.plants, design, params)
    outputs, variance = jnp.zeros(shape.outputs), params.radius**2 / (shape.outputs + 2)
    sample, weights = jnp.zeros(shape.size), data.samples.weights
    state = State(
        history=History.empty(shape),
        last_input=last_input,
        data=data,
        bias=Bias(outputs, outputs, variance * jnp.eye(shape.outputs)),
        design=design,
        prediction=jax.tree.map(jnp.zeros_like, blank),
        stale=~no,
        backup=Backup(
            resting_plan(design, tube.steps), zero, no, resting_candidate(design, tube.steps)
        ),
        stall=Stall(outputs, jnp.array(jnp.inf), zero),
        step=zero,
        pending=no,
        started=no,
        doubt=zero,
        override=zero,
        unreliable=no,
        request=zero,
        answer=Answer(zero - 1, jnp.zeros(tube.unknown_count(shape.inputs)), no),
        question=Question(sample, outputs, no, no, no, weights) if config.learns_on_host else None,
    )
    # Weakly typed leaves would make the next kernel compile twice.
    typed: State = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)
    return typed


def observe(
    state: State, y: Vector, applied: Vector, params: Parameters, config: Config, active: Flag
) -> tuple[State, Observed]:
    """Learn from the reading that followed the last `act`, under the input that was applied."""
    frame, data, radius = params.frame, state.data, params.radius
    active = active & state.pending & (state.request == int(Request.NONE))
    chosen, before = state.history.input, state.history.applying(applied)
    measured = usable(before.output, applied, y)
    sampled, sample, outcome = (
        active & measured & before.full,
        before.sample(frame),
        frame.output(y),
    )
    residual = outcome - data.plants.centre @ sample
    informative, impossible, width = learning.trigger(
        data.plants, sample, residual, radius, ball=config.ball
    )
    # While the bound is in doubt, a sample that seems to keep to it could cut the plant out.
    doubt = jnp.maximum(state.doubt - 1, 0)
    updates = (doubt == 0) & (config.update != "none")

    question = state.question
    asks: Flag = jnp.array(False)
    if question is not None:
        asks = ~impossible if config.trigger == "lmi" else informative & updates
        asks &= sampled & ~question.answered
        informative = jnp.where(question.answered, question.informative, informative)
        asked = Question(sample, outcome, updates, asks & False, informative, question.weights)
        question = select(active, asked, question)
    done, sampled = active & ~asks, sampled & ~asks
    triggered = sampled & informative
    revised: learning.Revised = data, asks & False, impossible
    if config.update == "refit":
        given = data, sample, outcome, radius
        refit = fused(learning.refit, len(sample) <= UNROLL_LIMIT)
        revised = config.gate(triggered & updates, refit, given, revised)
    elif config.update == "nested" and question is not None:
        nested = data, sample, outcome, radius, question.weights
        revised = config.gate(triggered & updates, learning.nest, nested, revised)
    data, updated, contradiction = revised[0], revised[1], sampled & revised[2]

    # At a wild state the set's predictions are as wild, so they cannot bound the error.
    largest = 2 * (radius + width)
    largest = jnp.where(
        contradiction | (doubt > 0), jnp.fmin(largest, _DOUBTED_ERROR * radius), largest
    )
    overridden = ~(_effect(data.plants, applied - chosen, params) <= _ROUNDED * radius)
    # The last plan's tube assumed its own input, and noise within the bound.
    certified = state.backup.certified & jnp.all(applied == chosen) & ~contradiction
    after = state._replace(
        history=before.advanced(y),
        last_input=jnp.where(usable(applied), applied, chosen),
        bias=select(sampled, updated_bias(state.bias, residual, largest), state.bias),
        stale=state.stale | updated,
        backup=state.backup._replace(certified=certified),
        pending=~state.pending,
        doubt=jnp.where(contradiction, _doubt_steps(params, config), doubt),
        override=jnp.where(overridden, config.tube.horizon, jnp.maximum(state.override - 1, 0)),
        unreliable=state.unreliable | (overridden & (state.override > 0)),
    )
    request = jnp.where(asks, int(Request.LEARNING), state.request)
    state = select(done, after, state)._replace(data=data, request=request, question=question)
    return state, Observed(done, measured, sampled, triggered, updated, contradiction)


def act(
    state: State, reading: Reading, params: Parameters, config: Config, active: Flag
) -> tuple[State, Action]:
    """Choose the input for a reading."""
    frame, limits, no = params.frame, params.limits, jnp.array(False)
    active = active & ~state.pending & (state.request == int(Request.NONE))
    redesigns = active & _redesign_is_due(state)
    active = active & ~redesigns
    if not config.bare:
        given = state.data.plants, state.design, params
        new = planner.refreshed(config.tube, config.gate, state.stale, state.prediction, given)
        state = state._replace(prediction=new, stale=no)

    d, (low, high) = reading.disturbances[0], params.disturbance_box.T
    history = state.history.measured(reading.y, d)
    recent = history.disturbances.reshape(frame.regressors.lags, len(d))
    past_bound = jnp.any((recent < low[None]) | (recent > high[None]), axis=1)
    # No plan holds for a state that is partly guessed, or for a disturbance past its bound.
    certifiable = history.full & ~jnp.any(past_bound)
    follows = state.backup.certified & certifiable & state.history.continues(reading.y)
    granted = limits.nearest(reading.wish, state.last_input, config.gate)
    doubt = jnp.where(past_bound[0], _doubt_steps(params, config), state.doubt)
    after = state._replace(doubt=doubt, step=state.step + 1, pending=~state.pending)
    action = Action(active, granted, params.caveats, ~no, no, no, no, reading.reference[0], no, no)
    unfinished: Flag = no

    if not config.bare:
        problem, target, limited = _problem(
            state, history, reading, granted, params, config, active
        )
        now, inside = problem.now, limits.holds(reading.y) & jnp.all(jnp.isfinite(problem.now.x))
        backup = state.backup._replace(certified=follows)
        move, backup, search, solved = planner.plan_step(
            config.tube, config.gate, problem, backup, state.answer, inside
        )
        # Adding the operating point rounds, which must neither break a limit nor move a wish.
        as_wished = now.wishing & jnp.all(move == now.granted)
        u = jnp.where(as_wished, granted, limits.saturated(frame.u + move, state.last_input))
        restrained = (search.attempt >= 0) & ~now.wishing & config.tube.set_point
        after = after._replace(
            backup=backup._replace(certified=backup.certified & certifiable),
            stall=_watched(state.stall, problem, reading, target, move, restrained),
        )
        after = after._replace(started=state.started | search.found | after.backup.certified)
        unfinished = active & search.unfinished
        attempt = jnp.where(unfinished, search.attempt, -1)
        answer = select(
            active, Answer(attempt, state.answer.values, search.infeasible), state.answer
        )
        after, state = after._replace(answer=answer), state._replace(answer=answer)
        action = Action(
            done=active & ~unfinished,
            u=u,
            caveats=_caveats(after, history, params),
            planned=search.found,
            infeasible=search.infeasible,
            solved=solved,
            intervened=now.wishing & jnp.any(u != granted),
            target=frame.reading(target),
            limited=limited,
            stalled=(after.stall.steps >= _STALLED_STEPS) & bool(config.tube.terminal_design),
        )

    state = select(action.done, after._replace(history=history.applying(action.u)), state)
    request = jnp.where(unfinished, int(Request.CONE_PROGRAM), state.request)
    return state._replace(request=jnp.where(redesigns, int(Request.TERMINAL_SET), request)), action


def unfinished_program(
    state: State, reading: Reading, params: Parameters, config: Config
) -> Program:
    """The cone program of a request, for the host to solve."""
    history = state.history.measured(reading.y, reading.disturbances[0])
    granted = params.limits.nearest(reading.wish, state.last_input, config.gate)
    problem = _problem(state, history, reading, granted, params, config, jnp.array(True))[0]
    return config.tube.pose(problem, state.answer.attempt)[0]


def _caveats(state: State, history: History, params: Parameters) -> Array:
    """A step is guaranteed exactly when this is zero."""
    return (
        params.caveats
        + int(Caveat.MISSING_READING) * ~history.full
        + int(Caveat.CONTRADICTED) * (state.doubt > 0)
        + int(Caveat.NO_BACKUP_PLAN) * ~state.backup.certified
        # The guarantee assumes that the input is applied, which a caller who repeats this denies.
        + int(Caveat.OVERRIDDEN) * (state.unreliable & (state.override > 0))
    )


def _problem(
    state: State,
    history: History,
    reading: Reading,
    granted: Vector,
    params: Parameters,
    config: Config,
    active: Flag,
) -> tuple[Problem, Vector, Flag]:
    """The reading in the frame's units, with any missing past taken to have stood still."""
    frame, shape, limits = params.frame, params.frame.regressors, params.limits
    guessed = history.guessed(frame.u if limits.rate is None else state.last_input)
    added = (state.last_input - frame.u)[: len(params.Q) - shape.states]
    # A trial that stands still must not be taken for one that needs a solver.
    known = active & usable(guessed.state)
    x = jnp.where(known, jnp.append(frame.state(guessed.state), added), jnp.nan)

    past = guessed.disturbances.reshape(shape.lags, shape.disturbances)
    past = jnp.where(usable(past), past, params.usual_disturbance[None])
    later = reading.disturbances[1:]
    series = jnp.vstack([past[::-1], jnp.where(usable(later), later, past[:1])])
    rows = len(reading.reference)
    lagged = [series[shape.lags - 1 - lag :][:rows] for lag in range(shape.lags)]
    exogenous = jnp.hstack([jnp.ones((rows, int(shape.offset))), *lagged])
    if shape.disturbances:  # with no bound, the plans that are checked expect them to stay
        bounded = jnp.all(jnp.isfinite(params.disturbance_box))
        params = params._replace(exogenous=jnp.where(bounded, params.exogenous, exogenous[0]))

    reference = jnp.tile(jax.vmap(frame.output)(reading.reference), shape.lags)
    reference = jnp.pad(reference, ((0, 0), (0, len(x) - reference.shape[1])))
    # No wish can be checked without a state, so the last plan goes on instead.
    wish = limits.drawn_in(reading.wish) - frame.u
    now = Situation(x, exogenous, reference, wish, granted - frame.u, reading.wishing & known)
    return planner.problem_of(state.prediction, state.design, params, now, state.bias, config.gate)


def _effect(plants: PlantSet, change: Vector, params: Parameters) -> Scalar:
    """Of a change in the input on the centre's outputs, at whichever lag it is largest."""
    shape = params.frame.regressors
    columns = plants.centre[:, shape.exogenous + shape.lags * shape.outputs :]
    return jnp.max(
        jnp.linalg.norm(columns.reshape(shape.outputs, -1, len(change)) @ change, axis=0)
    )


def _doubt_steps(params: Parameters, config: Config) -> int:
    """A contradiction counts at its own step, and for a horizon or the lags after it."""
    return 1 + max(config.tube.horizon, params.frame.regressors.lags)


def _redesign_is_due(state: State) -> Flag:
    """Whether the set has shrunk enough to allow a larger terminal set."""
    if state.design.translation is None:
        return jnp.array(False)
    fallen = state.design.translation.log_volume - state.data.log_volume
    enough = fallen >= _REDESIGN_AFTER * math.prod(state.data.plants.centre.shape)
    return (state.step % REDESIGN_EVERY == 0) & enough


def _watched(
    stall: Stall, problem: Problem, reading: Reading, target: Vector, u: Vector, restrained: Flag
) -> Stall:
    """The target lies within the limits, so only the tube can keep the plant from nearing it."""
    params, error = problem.params, problem.now.x - target
    distance = jnp.sqrt(error @ params.Q @ error)
    noise = params.radius * jnp.sqrt(jnp.max(params.Q))
    # An input on its limit may just be slow.
    used = params.constraints.input.usage(jnp.append(problem.now.x, u))
    count = jnp.clip(
        stall.steps + jnp.where(restrained & jnp.all(used < 0.99), 1, -1), 0, 2 * _STALLED_STEPS
    )
    anew = jnp.any(reading.reference[0] != stall.reference) | (distance < stall.least - noise)
    anew |= distance < _STALLED_RADII * noise
    return Stall(
        reading.reference[0], jnp.where(anew, distance, stall.least), jnp.where(anew, 0, count)
    )
