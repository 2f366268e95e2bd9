"""The live controller: its options and its file."""

import jax
import numpy as np
import pytest

import jaxal
from jaxal.engine.control.driver import cone_programs
from jaxal.rig.control import readings
from live_rigs import (
    LAG,
    TANK,
    TANK_LIMITS,
    WIDE,
    Linear,
    broken_solvers,
    inputs_of,
    inside,
    reloaded,
)

POINT = {"operating_point": ([5, 0], [0.1])}


def explore_and_control(between=lambda learner: learner):
    random, x = np.random.default_rng(1), np.zeros(2)
    explorer = jaxal.Explorer(2, 1, noise_radius=TANK.radius, offset=True, input_box=[[-1, 1]])
    for _ in range(20):
        x = TANK.after(x, explorer.step(x), TANK.noise(random))
        explorer = between(explorer)
        assert explorer.observe(x).status == "ok"
        explorer = between(explorer)
    controller, x, rows = jaxal.Controller(explorer.model(), **POINT, **TANK_LIMITS), [0, 0], []
    for k in range(45):
        step = controller.step(x, [7, 0.02])
        assert (step.status, step.guaranteed, step.caveat) == ("planned", True, "")
        controller, x = between(controller), TANK.after(x, step.u, TANK.noise(random))
        if k % 3 == 0:
            controller.observe(x)
            controller = between(controller)
        rows.append([*step.u, *x, controller.log_volume])
    return np.array(rows)


def test_explore_then_control_and_saving_at_every_step_changes_nothing(tmp_path):
    rows = explore_and_control()
    np.testing.assert_array_equal(explore_and_control(lambda one: reloaded(one, tmp_path)), rows)
    assert np.abs(rows[:, 0]).max() <= 2
    assert np.abs(rows[20:, 1] - 7).max() < 0.5
    assert rows[:, 1].max() <= 8
    assert rows[-1, -1] < rows[0, -1]


@pytest.mark.parametrize("trigger", ["closed-form", "lmi"])
@pytest.mark.parametrize("update", ["refit", "nested", "none"])
def test_every_update_and_trigger_keeps_the_guarantee_and_survives_saving(
    update, trigger, tmp_path
):
    model = LAG.model(12, ellipsoid="ase" if update == "nested" else "tight")
    controller = jaxal.Controller(model, update=update, trigger=trigger, **WIDE)
    volume = controller.log_volume
    x, steps = LAG.drive(controller, 0, 12, reference=3)
    assert all(step.guaranteed for step in steps)
    assert any(step.observation.triggered for step in steps[1:])
    assert (controller.log_volume < volume) == (update != "none")
    twin = reloaded(controller, tmp_path)
    np.testing.assert_array_equal(*(LAG.drive(one, x[-1], 4)[0] for one in (controller, twin)))


@pytest.mark.parametrize("tube", ["safe-set", "adaptive", "worst-case", "none"])
def test_every_tube_reaches_a_set_point_within_its_limits_and_survives_saving(tube, tmp_path):
    limits = {"state_box": [[-1, 1.2]], "input_box": [[-0.5, 2]]}
    controller = jaxal.Controller(LAG.model(), tube=tube, R=0.01, **limits)
    x, steps = LAG.drive(controller, -0.1, 80, reference=0.3)
    assert {step.guaranteed for step in steps} == {tube != "none"}
    assert inside(limits["state_box"], x)
    assert inside(limits["input_box"], inputs_of(steps))
    assert x[-20:].mean() == pytest.approx(0.3, abs=0.003)
    twin = reloaded(controller, tmp_path)
    np.testing.assert_array_equal(*(LAG.drive(one, x[-1], 4)[0] for one in (controller, twin)))


def test_with_no_limits_it_is_the_centres_lqr():
    import control

    model = LAG.model()
    controller = jaxal.Controller(model, operating_point=(0, 0), R=0.1, update="none")
    step, K = controller.step(2.0, reference=0), control.dlqr(model.A, model.B, 1, 0.1)[0]
    resting = -model.offset / model.B[0]
    np.testing.assert_allclose(step.u, resting - K[0] * 2, rtol=1e-6)
    assert step.guaranteed


@pytest.mark.parametrize(("error", "status"), [(np.nan, "bad_measurement"), (30, "contradiction")])
def test_a_bad_measurement_is_reported_and_leaves_what_was_learned(error, status):
    controller = jaxal.Controller(TANK.model(), **POINT, **TANK_LIMITS)
    volume, x = controller.log_volume, TANK.after([0, 0], controller.step([0, 0]).u)
    step = controller.step(x + np.array([error, 0]))
    assert (step.observation.status, step.guaranteed) == (status, False)
    assert "left out" in step.observation.message
    assert abs(step.u[0]) <= 2
    step = controller.step(TANK.after(x, step.u))
    assert (step.observation.status, step.status) == (status, "planned")
    assert (step.guaranteed, controller.log_volume) == (status == "bad_measurement", volume)


def test_it_learns_from_the_input_that_was_really_applied():
    controller, x, u = jaxal.Controller(LAG.model(12), **WIDE), 0.0, [0.0]
    volume = controller.log_volume
    for k in range(10):
        step = controller.step(x, reference=10, applied=u)
        assert k == 0 or step.observation.status == "ok"
        u = np.clip(step.u, -3, 3)
        assert u != step.u
        x = LAG.after(x, u)
    assert controller.log_volume < volume


@pytest.mark.parametrize("update", ["refit", "nested"])
def test_nothing_is_compiled_after_the_first_step(update, monkeypatch):
    """Through updates, a new safe set, a program for the host, wishes, bad readings and pauses."""
    plant, compiled = Linear(0.9, 0.1, 0.002, 0.0), []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))

    model = plant.model(12, 0.1, ellipsoid="ase" if update == "nested" else "tight")
    # No other test has this horizon, so none has compiled these kernels.
    options = {"horizon": 3, "max_samples": 21, "state_radius": 2, "input_radius": 3, "R": 0.01}
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        controller = jaxal.Controller(model, update=update, **options)
        x = plant.after(0, controller.step(0).u)
        assert compiled
        compiled.clear()
        x = plant.drive(controller, x, 22, reference=5)[0][-1]
        plant.drive(controller, x, 5, wish=lambda x: [9])
        for reading in (np.nan, 40, 1, 1):
            controller.step(reading, [[1], [2]], applied=0.5)
        controller.observe(1)
        controller.step(-1)
        with broken_solvers(controller, 0, lambda count: np.full(count, np.nan)):
            controller.step(1.9, wish=9)
        cone_programs(
            controller._stepper.setup, controller._state, readings.bare(controller._description, x)
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert controller._stepper.setup.counts["safe_sets_redesigned"]
    assert not compiled


def test_misuse_is_explained(tmp_path):
    def make(**options):
        return jaxal.Controller(TANK.model(), **POINT, **TANK_LIMITS | options)

    controller = make()
    (tmp_path / "mine.txt").write_text("my notes")
    jaxal.Explorer(2, 1, noise_radius=0.1).save(tmp_path / "explorer.npz")
    for action, message in (
        (lambda: controller.observe([0, 0]), r"call step\(x\) first"),
        (lambda: controller.step([0, 0, 0]), "x has 3 numbers; give 2"),
        (lambda: controller.step([0, 0], [1, 2, 3]), "reference has 3 numbers a row; give 2"),
        (lambda: controller.step([0, 0], [1, np.nan]), "reference"),
        (lambda: controller.step([0, 0], np.empty((0, 2))), "reference"),
        (lambda: controller.step([0, 0], wish=[1, 2]), "wish has 2 numbers; give 1"),
        (lambda: controller.step([0, 0], disturbance=1), "none was declared"),
        (lambda: controller.save(tmp_path / "mine.txt"), "not a saved learner"),
        (lambda: jaxal.Controller.load(tmp_path / "mine.txt"), "damaged"),
        (lambda: jaxal.Controller.load(tmp_path / "explorer.npz"), "holds a saved explorer"),
        (lambda: jaxal.Controller("model"), "must come from fit"),
        (lambda: make(tube="safe"), "one of safe-set"),
        (lambda: make(horizn=3), "horizon"),
        (lambda: make(disturbance_box=[[0, 1]]), "no disturbances"),
        (lambda: make(input_box=[[0.099, 0.101]]), "no_terminal_set"),
    ):
        with pytest.raises(jaxal.InputError, match=message):
            action()
    assert (tmp_path / "mine.txt").read_text() == "my notes"
    assert controller.step([0, 0]).observation is None
