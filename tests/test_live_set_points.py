"""Set points are reached with no steady error, and a controller starts wherever one can."""

import numpy as np
import pytest

import jaxal
from jaxal.engine.control import terminal
from jaxal_solvers.safe_set import SafeSets
from live_rigs import LAG, TROLLEY, TROLLEY_LIMITS, WIDE, Linear, inputs_of, inside
from support import on_sphere


@pytest.mark.parametrize("push", [0.0, 0.95, -0.95])
@pytest.mark.parametrize("update", ["refit", "none"])
def test_a_set_point_is_reached_also_under_a_constant_push(push, update):
    plant = Linear(0.9, 0.1, 0.02, 0.0)
    controller = jaxal.Controller(plant.model(), update=update, **WIDE)
    x, steps = plant.drive(controller, 0, 120, reference=1, push=lambda x: push)
    assert x[-1] == pytest.approx(1, abs=1e-4)
    assert steps[-1].target == pytest.approx(1, abs=1e-6)
    assert all(step.guaranteed and not step.limited for step in steps)


@pytest.mark.parametrize(
    ("limits", "nearest"),
    [
        ({"state_box": [[-5, 5]], "input_box": [[-1, 0.6]]}, 0.6),
        ({"state_box": [[-5, 0.4]], "input_box": [[-3, 3]]}, 0.4),
    ],
)
def test_a_forbidden_set_point_gives_the_nearest_equilibrium_and_says_so(limits, nearest):
    controller = jaxal.Controller(LAG.model(), **limits)
    x, steps = LAG.drive(controller, 0, 120, reference=1, push=lambda x: 0)
    assert nearest - 0.005 < x[-1] <= nearest
    assert steps[-1].target == pytest.approx(x[-1], abs=0.003)
    assert all(step.limited and step.guaranteed for step in steps)


@pytest.mark.parametrize("wild", [1e3, -1e12])
@pytest.mark.parametrize("when", [0, 10])
def test_one_wild_reading_leaves_no_lasting_error(wild, when):
    controller = jaxal.Controller(LAG.model(), **WIDE)
    x = LAG.drive(controller, 0, when, reference=1)[0][-1]
    x, steps = LAG.drive(controller, LAG.after(x, controller.step(wild, 1).u), 70, reference=1)
    assert x[-1] == pytest.approx(1, abs=0.02)
    assert steps[-1].guaranteed


def test_a_reference_that_is_no_equilibrium_gives_the_nearest_one():
    controller = jaxal.Controller(TROLLEY.model(), **TROLLEY_LIMITS)
    x, steps = TROLLEY.drive(controller, [0, 0], 120, [1, 0.3], push=lambda x: 0)
    np.testing.assert_allclose([x[-1], steps[-1].target], [[1, 0]] * 2, atol=0.01)


def test_a_preview_moves_the_plant_before_the_reference_does():
    def first_input(reference):
        return jaxal.Controller(LAG.model(), operating_point=(0, 0), **WIDE).step(0, reference).u

    assert first_input([0, 0, 0, 1]) > first_input(0) + 0.05


@pytest.mark.parametrize("box", [[[0, 1]], [[0.2, np.inf]]])
def test_an_input_box_need_not_hold_zero_or_the_operating_point(box):
    controller = jaxal.Controller(LAG.model(), operating_point=(0, 0), input_box=box)
    x, steps = LAG.drive(controller, 0, 100, reference=0.5, push=lambda x: 0)
    assert x[-1] == pytest.approx(0.5, abs=1e-3)
    assert inside(box, inputs_of(steps))
    assert all(step.guaranteed for step in steps)


def test_a_stable_plant_starts_however_weak_its_input():
    plant = Linear(0.9, 1.0, 0.3, 0.0)
    controller = jaxal.Controller(plant.model(), operating_point=(0, 0), input_radius=0.1)
    _, steps = plant.drive(controller, 0, 40, push=lambda x: 1 - 1e-9)
    assert all(step.guaranteed for step in steps)
    assert np.abs(inputs_of(steps)).max() <= 0.1


def test_a_chain_that_needs_a_slow_gain_starts():
    plant = Linear([[1, 0.2, -1], [0, 1, -0.2], [0, 0, 0.6]], [[0], [0], [0.6]], 0.3)
    model = plant.model(30, 1e4)
    design = jaxal.Controller(model, state_radius=10, input_radius=2)._state.design
    root, K = design.terminal[0], design.K[0]
    edge = on_sphere(np.random.default_rng(0), 2000, 3) @ np.linalg.inv(root).T
    after = edge @ (np.array(plant.A) + plant.B @ K).T @ root.T
    outward = after @ root / np.linalg.norm(after @ root, axis=1, keepdims=True)
    assert np.linalg.norm(after + 0.3 * outward @ root.T, axis=1).max() <= 1
    assert np.linalg.norm(edge, axis=1).max() <= 10
    assert np.abs(edge @ K.T).max() <= 2
    with pytest.raises(jaxal.InputError, match=r'no invariant set was found.*tube="none"'):
        jaxal.Controller(model, state_radius=2, input_radius=2)


@pytest.mark.parametrize("tube", ["safe-set", "adaptive"])
def test_a_state_may_have_no_weight(tube):
    plant = Linear([[1, 1], [0, 1]], [[0.5], [1]], 1e-4, 0.0)
    model, limits = plant.model(), {"state_box": [[-9, 9]] * 2, "input_box": [[-9, 9]]}
    point = {"operating_point": ([0, 0], 0), "Q": [1, 0], "tube": tube}
    inputs = [jaxal.Controller(model, **point, **limits).step(x).u[0] for x in np.eye(2)]
    np.testing.assert_allclose(inputs, [-0.5, -1], atol=0.01)


def test_a_model_with_no_gain_is_offered_no_tube_and_runs_with_it():
    plant = Linear(1.0, 0.1, 0.3, 0.0)
    model = plant.model(12)
    assert model.feasible is False
    with pytest.raises(jaxal.InputError, match=r'no_gain.*tube="none"'):
        jaxal.Controller(model, **WIDE)
    _, steps = plant.drive(jaxal.Controller(model, tube="none", **WIDE), 0, 30, reference=1)
    assert {(step.status, step.guaranteed) for step in steps} == {("planned", False)}


def test_with_no_safe_set_the_default_is_the_adaptive_tube(monkeypatch):
    def none_exists(problem):
        return SafeSets.none(problem)._replace(decided=np.ones(1, dtype=bool))

    monkeypatch.setattr(terminal, "design_safe_sets", none_exists)
    assert jaxal.Controller(LAG.model(), **WIDE).step(0).guaranteed
    with pytest.raises(jaxal.InputError, match="no_terminal_set"):
        jaxal.Controller(LAG.model(), tube="safe-set", **WIDE)
